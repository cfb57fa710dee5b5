"""Special functions that the likelihoods call for every measurement, in forms that vectorise."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy import special

from .elementary import exp, log, polynomial
from .linalg import barrier

Values = Float[Array, "..."]

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_RAISED_BY = 8
_MILLS_SCALE, _MILLS_DEGREE = 4.0, 20


def _fit_mills() -> list[float]:
    """Mills' ratio over t = 4/(4 + x) is smooth up to x = ∞, so a polynomial in t fits it."""

    def smooth(u: Any) -> Any:
        t = (u + 1) / 2
        return math.sqrt(math.pi / 2) * special.erfcx(_MILLS_SCALE * (1 / t - 1) / math.sqrt(2)) / t

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(smooth, _MILLS_DEGREE)).tolist()


_MILLS = _fit_mills()


@jax.custom_jvp
def softplus(x: Values) -> Values:
    """log(1 + e^x), whose value and derivative share one exponential."""
    return jnp.maximum(x, 0) + log(1 + exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
    x = primals[0]
    small = barrier(exp(jnp.where(x < 0, x, -x)))
    denominator = 1 + small
    slope = jnp.where(x < 0, small, 1) / denominator
    return jnp.maximum(x, 0) + log(denominator), slope * tangents[0]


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
    mills = t * polynomial(_MILLS, 2 * t - 1)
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
