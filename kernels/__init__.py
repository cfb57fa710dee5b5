"""The sampler as pure JAX functions: arrays in, arrays out. Not part of the public API.

Axis names used throughout: ``q`` random effects per feature, ``R`` features in a group,
``N`` subjects, ``d`` factors, ``H`` cluster slots, ``p`` subject-level covariates, ``g``
time-varying effects per feature, ``u = 1 + p + d`` regressors of a random effect, ``Q`` random
effects in all, ``P`` family parameters and ``M`` linear predictors per measurement.
A *cell* is one feature of one subject. Long axes come last, so that loops over them vectorise.
"""
