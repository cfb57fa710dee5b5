"""The model's hyperparameters."""

import math
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from ..errors import InputError

Pair = tuple[float, float]

_NORMAL_PRIORS = ("log_dispersion", "log_cut_gap")
_MAY_BE_ZERO = ("mean_sd", "fixed_effect_sd")


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Hyperparameters, on the scale of standardised values, time and covariates.

    Gamma priors are pairs (shape, rate) and normal priors are pairs (mean, sd).

    Parameters
    ----------
    concentration
        Gamma prior of the Dirichlet process's α. Larger α favours more components.
    residual_precision
        Gamma prior of 1/σ² for Gaussian and Student-t features.
    effect_precision
        Gamma prior of 1/ω², the precision of a random effect around the factor model.
    shrinkage
        The Dirichlet-Laplace ``a``. Smaller values make the loadings sparser.
    shrinkage_rate
        Gamma prior of each factor's Dirichlet-Laplace rate, or one number to fix the rate.
    mean_sd, fixed_effect_sd
        Prior sd of the random effects' means and of covariate effects. Zero removes them.
    cluster_mean, cluster_mean_precision
        The base measure's μ₀ (every coordinate) and κ₀. Smaller κ₀ makes components costlier,
        and below about 0.1 the chains keep the number that they start with.
    cluster_df
        The base measure's ν₀ *less the number of factors*; more than 1.
    cluster_scale
        The diagonal of its scale matrix. None makes the mean cluster covariance the identity.
    log_dispersion
        Normal prior of log φ for negative-binomial features, whose variance is μ + φμ².
    degrees_of_freedom
        Gamma prior of ν - 1 for Student-t features.
    log_cut_gap
        Normal prior of the log distance between neighbouring cut points.

    Examples
    --------
    >>> Priors(concentration=(1, 1)).concentration
    (1.0, 1.0)
    """

    concentration: Pair = (10.0, 10.0)
    residual_precision: Pair = (0.01, 0.0001)
    effect_precision: Pair = (0.5, 0.005)
    shrinkage: float = 0.5
    shrinkage_rate: Pair | float = (1.0, 0.1)
    mean_sd: float = 10.0
    fixed_effect_sd: float = 2.5
    cluster_mean: float = 0.0
    cluster_mean_precision: float = 0.5
    cluster_df: float = 10.0
    cluster_scale: float | None = None
    log_dispersion: Pair = (-1.0, 2.0)
    degrees_of_freedom: Pair = (2.0, 0.1)
    log_cut_gap: Pair = (0.0, 1.5)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            fixed_rate = field.name == "shrinkage_rate" and isinstance(value, Real)
            check = _pair if isinstance(field.default, tuple) and not fixed_rate else _number
            object.__setattr__(self, field.name, check(field.name, value))
        if self.cluster_df <= 1:
            raise InputError(f"Priors: cluster_df must be more than 1, not {self.cluster_df}.")

    @classmethod
    def paper(cls, **changes: Any) -> "Priors":
        """The priors of Lu and Chandra's cytokine analysis, with any changes."""
        printed = cls(
            concentration=(0.1, 0.1),
            residual_precision=(0.01, 0.01),
            effect_precision=(0.01, 0.01),
            shrinkage_rate=0.5,
            mean_sd=0.0,
            cluster_mean_precision=0.001,
            cluster_df=50.0,
            cluster_scale=80.0,
        )
        return replace(printed, **changes)


def _number(name: str, value: Any, signed: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"Priors: {name} needs a finite number, not {value!r}.")
    number = float(value)
    if number > 0 or signed or name == "cluster_mean" or (number == 0 and name in _MAY_BE_ZERO):
        return number
    raise InputError(f"Priors: {name} must be positive, not {value!r}.")


def _pair(name: str, value: Any) -> Pair:
    normal = name in _NORMAL_PRIORS
    if not isinstance(value, tuple | list) or len(value) != 2:
        form = "(mean, sd)" if normal else "(shape, rate)"
        raise InputError(f"Priors: {name} needs a pair {form}, not {value!r}.")
    return _number(name, value[0], signed=normal), _number(name, value[1])
