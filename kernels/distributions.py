"""Random draws that JAX lacks, or that it gets wrong or runs slowly in the ranges needed here."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .linalg import store


def uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Uniform on the open interval, so that its logarithm is finite."""
    return store(jax.random.uniform(key, shape, minval=2.0**-53))


def _box_muller(radial: Float[Array, "*n"], angular: Float[Array, "*n"]) -> tuple[Array, Array]:
    """Two independent normals from two uniforms.

    XLA does not vectorise float64 sines on CPU. On half a turn, their Taylor series are exact
    to rounding and several times quicker; the double-angle formulas give the whole turn.
    """
    angle = jnp.pi * (angular - 0.5)
    sine = cosine = jnp.zeros_like(angle)
    for k in reversed(range(11)):
        sine = 1 / math.factorial(2 * k + 1) - angle**2 * sine
        cosine = 1 / math.factorial(2 * k) - angle**2 * cosine
    sine *= angle
    radius = jnp.sqrt(-2 * jnp.log(radial))
    return radius * (cosine - sine) * (cosine + sine), radius * 2 * sine * cosine


def normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal, at a fraction of the cost of inverting the distribution function."""
    size = math.prod(shape)
    pair = store(_box_muller(*uniform(key, (2, (size + 1) // 2))))
    return store(jnp.concatenate(pair)[:size].reshape(shape))


def _first_accepted(
    key: PRNGKeyArray,
    shape: tuple[int, ...],
    propose: Callable[[PRNGKeyArray], tuple[Array, Array]],
) -> Float[Array, "..."]:
    """Rejection sampling over a whole array. ``propose`` returns candidates and rejections.

    A comparison with NaN counts as no rejection, so bad parameters give NaN and not a hang.
    """

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = carry
        candidate, rejected = propose(jax.random.fold_in(key, attempt))
        return attempt + 1, jnp.where(pending, candidate, value), pending & rejected

    first = (jnp.uint32(0), jnp.zeros(shape), jnp.ones(shape, bool))
    return jax.lax.while_loop(lambda carry: carry[2].any(), retry, first)[1]


def log_gamma(key: PRNGKeyArray, shape: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
    """The logarithm of a Gamma(shape, 1) draw (Marsaglia and Tsang 2000).

    ``jax.random.gamma`` runs a loop for each element on CPU; this runs one for the array.
    """
    shape = jnp.asarray(shape, float)
    small = shape < 1
    centre = shape + small - 1 / 3

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        radial, angular, threshold, boost = uniform(key, (4, *shape.shape))
        z = store(_box_muller(radial, angular)[0])
        base = 1 + z / jnp.sqrt(9 * centre)
        log_cube = 3 * jnp.log(jnp.abs(base))
        bound = z**2 / 2 + centre * (1 - base**3 + log_cube)
        draw = jnp.log(centre) + log_cube + jnp.where(small, jnp.log(boost) / shape, 0)
        return draw, (base <= 0) | (jnp.log(threshold) > bound)

    return _first_accepted(key, shape.shape, propose)


def gamma(key: PRNGKeyArray, shape: ArrayLike, rate: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """A Gamma draw with mean shape / rate."""
    return jnp.exp(log_gamma(key, jnp.broadcast_to(shape, rate.shape))) / rate


def inverse_gaussian(
    key: PRNGKeyArray, mean: Float[Array, "*n"], shape: ArrayLike
) -> Float[Array, "*n"]:
    """An inverse-Gaussian draw (Michael, Schucany and Haas 1976).

    The roots are mean / ratio and mean * ratio, a form with no subtraction: the usual one
    cancels to zero or less at the large means that shrinkage priors reach.
    """
    radial, angular, choice = uniform(key, (3, *mean.shape))
    half = mean * store(_box_muller(radial, angular)[0]) ** 2 / (2 * shape)
    ratio = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    return jnp.where(choice * (1 + ratio) > 1, mean / ratio, mean * ratio)


def generalized_inverse_gaussian(
    key: PRNGKeyArray, order: float, a: ArrayLike, b: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """A draw with density ∝ x^(order-1) exp(-(ax + b/x)/2).

    log x has a concave log density, so a flat top with two tangent tails bounds it; the points
    of contact are Devroye's (2014). Order -1/2 is the inverse Gaussian and needs no rejection.
    """
    scale, width = jnp.sqrt(b) / jnp.sqrt(a), jnp.sqrt(a) * jnp.sqrt(b)
    if order == -0.5:
        return inverse_gaussian(key, scale, b)
    power = abs(order)
    peak = jnp.hypot(width, power) + power
    bend = width * (width / peak)

    def drop(x: ArrayLike) -> Array:
        return 2 * bend * jnp.sinh(x / 2) ** 2 + power * (jnp.expm1(x) - x)

    def slope(x: Array) -> Array:
        return jnp.abs(bend * jnp.sinh(x) + power * jnp.expm1(x))

    def contact(fall: Array, steep: Array, flat: Array) -> Array:
        return jnp.where(fall > 2, steep, jnp.where(fall < 0.5, flat, 1.0))

    right = contact(drop(1.0), jnp.sqrt(2 / (bend + power)), jnp.log(4 / (bend + 2 * power)))
    left = -contact(
        drop(-1.0),
        jnp.sqrt(4 / (bend * jnp.cosh(1.0) + power)),
        jnp.minimum(1 / jnp.asarray(power, float), jnp.arccosh(1 + 1 / bend)),
    )
    right_tail, left_tail = 1 / slope(right), 1 / slope(left)
    high, low = right - right_tail * drop(right), left + left_tail * drop(left)

    def propose(key: PRNGKeyArray) -> tuple[Array, Array]:
        piece, place, threshold = uniform(key, (3, *width.shape))
        piece = piece * (high - low + right_tail + left_tail) - (high - low)
        depth = jnp.where(piece < 0, 0, -jnp.log(place))
        tail = jnp.where(piece < right_tail, high + right_tail * depth, low - left_tail * depth)
        x = jnp.where(piece < 0, low + (high - low) * place, tail)
        return x, (jnp.log(threshold) > depth - drop(x)) | (jnp.abs(x) > 700)

    standard = peak / width * jnp.exp(_first_accepted(key, width.shape, propose))
    return scale * standard if order >= 0 else scale / standard


def categorical(key: PRNGKeyArray, logits: Float[Array, "*n H"]) -> Int[Array, "*n"]:
    """One category a row by inversion: one uniform a row, not one Gumbel an entry."""
    weights = jnp.exp(logits - logits.max(-1, keepdims=True))
    cumulative = weights @ jnp.tri(logits.shape[-1]).T
    point = uniform(key, logits.shape[:-1]) * cumulative[..., -1]
    return (cumulative < point[..., None]).sum(-1, dtype=jnp.int32)


def metropolis(
    key: PRNGKeyArray, log_ratio: Float[Array, "*n"]
) -> tuple[Bool[Array, "*n"], Float[Array, "*n"]]:
    """Whether each proposal is accepted, and with what probability. Overflow is a rejection."""
    log_ratio = store(log_ratio)
    probability = jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return uniform(key, log_ratio.shape) < probability, probability
