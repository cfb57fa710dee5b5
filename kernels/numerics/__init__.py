"""Linear algebra, special functions and random numbers, in forms that XLA compiles well."""
