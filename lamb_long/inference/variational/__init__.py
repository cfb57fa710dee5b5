"""Fitting by stochastic variational inference. ``kernels.variational`` has the mathematics."""
