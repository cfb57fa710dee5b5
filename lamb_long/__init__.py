"""Bayesian clustering of high-dimensional, mixed-type longitudinal data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .runtime import collector as _collector

if TYPE_CHECKING:
    from . import datasets
    from .api import fit, fit_cross_sectional, fit_many, load
    from .errors import InputError, LambLongWarning, SamplingError
    from .estimator import LambLong
    from .model.priors import Priors
    from .result import Fit

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "InputError",
    "LambLong",
    "LambLongWarning",
    "Priors",
    "SamplingError",
    "datasets",
    "fit",
    "fit_cross_sectional",
    "fit_many",
    "load",
]

# Names load on first use, so that reading and inspecting a file never imports JAX.
_HOMES = {
    "Fit": "result",
    "InputError": "errors",
    "LambLong": "estimator",
    "LambLongWarning": "errors",
    "Priors": "model.priors",
    "SamplingError": "errors",
    "fit": "api",
    "fit_cross_sectional": "api",
    "fit_many": "api",
    "load": "api",
}


def __getattr__(name: str) -> Any:
    with _collector.paused():
        if name == "datasets":
            return import_module(".datasets", __name__)
        if name in _HOMES:
            return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
