"""What a paper says of the clusters: markers, checks of the fit, and their certainty."""
