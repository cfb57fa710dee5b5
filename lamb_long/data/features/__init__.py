"""How each feature is modelled: its family, scale, limits and covariates."""
