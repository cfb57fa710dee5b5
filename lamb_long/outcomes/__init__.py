"""Clusters set against outcomes and predictors."""
