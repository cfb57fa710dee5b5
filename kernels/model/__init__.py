"""The model's arrays, families and likelihood, which both methods share."""
