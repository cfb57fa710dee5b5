"""exp and log for the loops over every measurement.

XLA's CPU backend calls a routine for each, which keeps the loop around it from vectorising well.
These are plain arithmetic, and good to a few units in the last place.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.lax import bitcast_convert_type
from jaxtyping import Array, Float

from .target import for_cpu

Values = Float[Array, "..."]

#: log 2 in two parts. The first has so few digits that its whole multiples are exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
_MANTISSA, _BIAS = 52, 1023
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(coefficients: Sequence[float], x: Values) -> Values:
    """Σ cₖxᵏ, by Horner's rule."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


@jax.custom_jvp
@jax.jit
def _exp(x: Values) -> Values:
    x = jax.lax.clamp(-708.0, x, 709.0)
    twos = jax.lax.round(x * (1 / math.log(2)), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    # Adding 2⁵² leaves a whole number in the lowest bits, from where it is shifted to the exponent.
    power = bitcast_convert_type(twos + (2.0**_MANTISSA + _BIAS), jnp.int64) << _MANTISSA
    series = polynomial([1 / math.factorial(k) for k in range(13)], rest)
    return series * bitcast_convert_type(power, jnp.float64)


@jax.custom_jvp
@jax.jit
def _log(x: Values) -> Values:
    bits = bitcast_convert_type(x, jnp.int64)
    twos = (bits - _ROOT_HALF_BITS) >> _MANTISSA
    near_one = bitcast_convert_type(bits - (twos << _MANTISSA), jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = ratio * polynomial([2 / (2 * k + 1) for k in range(10)], ratio * ratio)
    return twos.astype(jnp.int32) * math.log(2) + series + (x - x)


_exp.defjvps(lambda change, value, x: change * value)
_log.defjvps(lambda change, value, x: change / x)


def exp(x: Values) -> Values:
    """eˣ. On a CPU it stops at the ends of float64's range, and never gives 0 or infinity."""
    return _exp(x) if for_cpu() and x.dtype == jnp.float64 else jnp.exp(x)


def log(x: Values) -> Values:
    """The logarithm of a positive number. On a CPU, that of infinity is NaN."""
    return _log(x) if for_cpu() and x.dtype == jnp.float64 else jnp.log(x)
