"""``Fit``, a thin front to the layers below."""

from .fit import Fit

__all__ = ["Fit"]
