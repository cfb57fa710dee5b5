"""Fitting by stochastic variational inference. ``kernels.variational`` has the mathematics."""

from .run import approximate

__all__ = ["approximate"]
