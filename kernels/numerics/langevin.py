"""The Metropolis-Hastings proposal that the non-conjugate blocks share.

With gradient g, a fixed covariance V = SS' and a step c in (0, 1], the proposal is

    x' = x + c V g + sqrt(c (2 - c)) S z.

It leaves a Gaussian target of covariance V invariant for every c, and is an exact draw from it
at c = 1. So one formula is a Gibbs step for Gaussian features and a good proposal for the rest.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

TARGET_ACCEPTANCE = 0.6


def displacement(step: Array, newton: Array, noise: Array) -> Array:
    """x' - x, from V g and S z."""
    return step * newton + jnp.sqrt(step * (2 - step)) * noise


def log_proposal_ratio(step: Array, along: Array, before: Array, after: Array) -> Array:
    """log q(x | x') - log q(x' | x), from (x' - x)·(g + g'), g·Vg and g'·Vg'."""
    return -(along + step * (after - before) / 2) / (2 - step)


def adapt(
    step: Float[Array, "*n"],
    probability: Float[Array, "*n"],
    gain: Float[Array, ""],
    target: float = TARGET_ACCEPTANCE,
) -> Float[Array, "*n"]:
    """Nudge a step towards the target acceptance rate. The gain is zero after warm-up."""
    return jnp.clip(step * (1 + gain * (probability - target)), 1e-4, 1)
