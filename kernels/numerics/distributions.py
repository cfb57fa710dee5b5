"""Random draws that JAX lacks, or that it gets wrong or runs slowly in the ranges needed here."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .elementary import exp, log
from .linalg import barrier
from .noise import Noise, uniform
from .special import log_ndtr, ndtri_exp

#: A try at a gamma draw fails at most one time in 20, so all of these fail under once in 10¹⁶.
GAMMA_TRIES = 13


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


def _try_gamma(
    noise: Noise, shape: Float[Array, "*n"], tries: tuple[int, ...]
) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """Marsaglia and Tsang's (2000) proposals for shapes of 1 or more, and which of them fail."""
    z, threshold = (draw((*tries, *shape.shape)) for draw in (noise.normal, noise.uniform))
    centre = shape - 1 / 3
    base = 1 + z * jnp.sqrt(1 / (9 * centre))
    cube = base**3
    bound = z**2 / 2 + centre * (1 - cube + jnp.log(jnp.abs(cube)))
    return centre * cube, (base <= 0) | (jnp.log(threshold) > bound)


def log_gamma(noise: Noise, shape: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The logarithm of a Gamma(shape, 1) draw.

    ``jax.random.gamma`` runs a loop for each element on CPU. This has none, which also spares a
    GPU from waiting for the host.
    """
    shape = barrier(shape)
    small = shape < 1
    draws, failed = _try_gamma(noise, shape + small, (GAMMA_TRIES,))
    *others, first = barrier(jnp.where(failed, 0, draws))
    for other in others:
        first = jnp.where(first == 0, other, first)
    return barrier(
        jnp.log(first) + jnp.where(small, jnp.log(noise.uniform(shape.shape)) / shape, 0)
    )


def redraw_gamma(
    noise: Noise, current: Float[Array, "*n"], shape: ArrayLike, rate: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """A Gibbs step for an unknown with a gamma conditional of mean shape / rate.

    It makes one try, and stays at ``current`` if that fails. The chance of failure, about
    1/(36 shape), does not depend on ``current``, so the conditional is kept exactly.
    """
    shape = jnp.broadcast_to(shape, rate.shape)
    small = shape < 1
    draw, failed = _try_gamma(noise, shape + small, ())
    boost = jnp.where(small, noise.uniform(shape.shape) ** (1 / shape), 1)
    return barrier(jnp.where(failed, current, draw * boost / rate))


def inverse_gaussian(
    noise: Noise, mean: Float[Array, "*n"], shape: ArrayLike
) -> Float[Array, "*n"]:
    """An inverse-Gaussian draw (Michael, Schucany and Haas 1976).

    The roots are mean / ratio and mean * ratio, a form with no subtraction: the usual one
    cancels to zero or less at the large means that shrinkage priors reach.
    """
    choice = noise.uniform(mean.shape)
    half = mean * noise.normal(mean.shape) ** 2 / (2 * shape)
    ratio = 1 + half + jnp.sqrt(half) * jnp.sqrt(half + 2)
    return jnp.where(choice * (1 + ratio) > 1, mean / ratio, mean * ratio)


def generalized_inverse_gaussian(
    noise: Noise, order: float, a: ArrayLike, b: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """A draw with density ∝ x^(order-1) exp(-(ax + b/x)/2).

    log x has a concave log density, so a flat top with two tangent tails bounds it; the points
    of contact are Devroye's (2014). Order -1/2 is the inverse Gaussian and needs no rejection.
    """
    scale, width = jnp.sqrt(b) / jnp.sqrt(a), jnp.sqrt(a) * jnp.sqrt(b)
    if order == -0.5:
        return inverse_gaussian(noise, scale, b)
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

    standard = peak / width * jnp.exp(_first_accepted(noise.key(), width.shape, propose))
    return scale * standard if order >= 0 else scale / standard


def normal_below(noise: Noise, limit: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """A standard normal draw, given that it is below the limit. Inverting log Φ needs no loop."""
    log_share = log(noise.uniform(limit.shape).astype(limit.dtype))
    log_p = barrier(jnp.minimum(log_share + log_ndtr(limit), -1e-9))
    return jnp.minimum(ndtri_exp(log_p), limit)


def running_weights(
    logits: Float[Array, "H N"],
) -> tuple[Float[Array, "H N"], Float[Array, " N"]]:
    """Running totals of the weights in each column, to scale, and the log of their true sum."""
    logits = barrier(logits)
    top = barrier(logits.max(0))
    running = jnp.tri(len(logits)) @ barrier(exp(logits - top))
    return running, top + log(running[-1])


def categorical(noise: Noise, running: Float[Array, "H N"]) -> Int[Array, " N"]:
    """One category a column by inversion: one uniform a column, not one Gumbel an entry."""
    point = noise.uniform(running.shape[1:]) * running[-1]
    return barrier((running < point).sum(0, dtype=jnp.int32))


def metropolis(
    threshold: Float[Array, "*n"], log_ratio: Float[Array, "*n"]
) -> tuple[Bool[Array, "*n"], Float[Array, "*n"]]:
    """Whether each proposal is accepted, given a uniform draw, and with what probability.

    Overflow is a rejection.
    """
    probability = barrier(jnp.where(log_ratio < jnp.inf, jnp.exp(jnp.minimum(log_ratio, 0)), 0))
    return threshold < probability, probability
