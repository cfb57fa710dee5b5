"""Special functions that the likelihoods call for every measurement, in forms that vectorise."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy import special

from .elementary import exp, log, polynomial
from .linalg import barrier

Values = Float[Array, "..."]

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_RAISED_BY = 8
_MILLS_SCALE = 4.0


def _fit(function: Callable[[Any], Any], degree: int) -> list[float]:
    """The polynomial in 2t - 1 that follows a smooth function of t from 0 to 1."""
    found = chebyshev.chebinterpolate(lambda u: function((u + 1) / 2), degree)
    return chebyshev.cheb2poly(found).tolist()


def _smooth_mills(t: Any) -> Any:
    """Mills' ratio over t = 4/(4 + x), which is smooth up to x = ∞."""
    return math.sqrt(math.pi / 2) * special.erfcx(_MILLS_SCALE * (1 / t - 1) / math.sqrt(2)) / t


def _smooth_quantile(w: Any) -> Any:
    """t(t - x) - log t, where Φ(-x) = exp(-t²/2) and t = 1/w², which has a limit at w = 0."""
    t = w**-2.0
    x = -special.ndtri_exp(-(t**2) / 2)
    return t * (t - x) - np.log(t)


#: By the bytes of a float.
_MILLS = {8: _fit(_smooth_mills, 20), 4: _fit(_smooth_mills, 10)}
_LOG1P = _fit(lambda t: np.log1p(t) / t, 9)
_QUANTILE = _fit(_smooth_quantile, 16)


def _log1p(small: Values) -> Values:
    """log(1 + x) for x from 0 to 1. In single precision, 1 + x would lose most of a small x."""
    return (
        log(1 + small) if small.dtype == jnp.float64 else small * polynomial(_LOG1P, 2 * small - 1)
    )


@jax.custom_jvp
def softplus_pair(x: Values) -> tuple[Values, Values]:
    """log(1 + e^x) and log(1 + e^-x), whose values and derivatives share one exponential."""
    shared = _log1p(exp(-jnp.abs(x)))
    return jnp.maximum(x, 0) + shared, jnp.maximum(-x, 0) + shared


@softplus_pair.defjvp
def _softplus_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Any, Any]:
    x = primals[0]
    small = barrier(exp(jnp.where(x < 0, x, -x)))
    shared, inverse = _log1p(small), 1 / (1 + small)
    up, down = jnp.where(x < 0, small, 1) * inverse, jnp.where(x < 0, -1, -small) * inverse
    values = jnp.maximum(x, 0) + shared, jnp.maximum(-x, 0) + shared
    return values, (up * tangents[0], down * tangents[0])


def softplus(x: Values) -> Values:
    """log(1 + e^x)."""
    return softplus_pair(x)[0]


def gammaln(x: Values) -> Values:
    """log Γ(x) for 0 < x < 1e38, by Stirling's series at x + 8. JAX's own needs a sine as well."""
    raised = x + _RAISED_BY
    inverse = 1 / raised
    stirling = (raised - 0.5) * log(raised) - raised + math.log(2 * math.pi) / 2
    series = polynomial(_STIRLING, inverse**2)
    return (
        stirling + series * inverse - log(math.prod((x + k for k in range(1, _RAISED_BY)), start=x))
    )


def _tail(x: Values) -> tuple[Values, Values]:
    """log Φ(x) and φ(x)/Φ(x), from Mills' ratio m = Φ(-|x|)/φ(x) so that neither underflows."""
    t = _MILLS_SCALE / (_MILLS_SCALE + jnp.where(x < 0, -x, x))
    mills = t * polynomial(_MILLS[x.dtype.itemsize], 2 * t - 1)
    log_density = -(x**2 + math.log(2 * math.pi)) / 2
    density = barrier(exp(jnp.maximum(log_density, -700)))
    part = barrier(jnp.where(x < 0, mills, 1 - density * mills))
    return log(part) + jnp.where(x < 0, log_density, 0), jnp.where(x < 0, 1, density) / part


@jax.custom_jvp
def log_ndtr(x: Values) -> Values:
    """log Φ(x), whose value and derivative share one exponential and one logarithm."""
    return _tail(x)[0]


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    value, slope = _tail(primals[0])
    return value, slope * tangents[0]


def ndtri_exp(log_p: Values) -> Values:
    """Φ⁻¹(p) from log p < 0, to single precision."""
    lower = log_p < -math.log(2)
    rest = jnp.where(log_p > -0.01, -log_p * (1 + log_p / 2 + log_p**2 / 6), 1 - exp(log_p))
    t = barrier(jnp.sqrt(-2 * jnp.where(lower, log_p, log(rest))))
    x = t - (log(t) + polynomial(_QUANTILE, 2 / jnp.sqrt(t) - 1)) / t
    return jnp.where(lower, -x, x)
