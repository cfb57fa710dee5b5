"""From posterior draws to findings: what the clusters are, and how far to trust them."""
