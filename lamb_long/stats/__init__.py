"""Statistics in NumPy that know nothing of the model."""
