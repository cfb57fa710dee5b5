"""The slope and curvature of single measurements' log likelihoods, in their predictors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.linalg import total
from .families import Family


def measurement_slopes(rows: Float[Array, "inputs n"], family: Family) -> Float[Array, "terms n"]:
    """The K scores and then the K x K weights, where K counts a volatile family's log σ too.

    The rows are the values, the sizes, the K predictors, their sds, and the family's parameters.
    The terms are averaged over the predictors, as in a variational fit. A few binary values have a
    mode far from their mean, and σ is too small at a mode, where the trend has fitted the noise.
    """
    k = family.n_predictors + family.volatile
    (y, size), centre, sd, own = jnp.split(rows, np.cumsum([2, k, k]))

    def terms(predictor: Array) -> tuple[Array, Array, Array]:
        score = jax.grad(lambda at: family.log_kernel(y, at, size, own).sum())(predictor)
        given = y, predictor, size, own
        return score, family.weights(*given), Family.weights(family, *given)

    # The centre, and two points along each predictor. For one, that is Gauss-Hermite.
    square = max(3, k)
    offsets = np.sqrt(square) * np.r_[np.zeros((1, k)), np.eye(k), -np.eye(k)]
    shares = np.r_[1 - k / square, np.full(2 * k, 0.5 / square)]
    score, weights, observed = (
        total(each * np.expand_dims(shares, tuple(range(1, each.ndim))))
        for each in jax.vmap(terms)(centre + offsets[..., None] * sd)
    )
    if family.continuous:
        # A t's stand-in overstates the curvature. Below half of it, Newton's steps could grow.
        weights = weights.at[0, 0].set(jnp.maximum(observed[0, 0], weights[0, 0] / 2))
    if family.volatile:  # With the expected curvature in log σ, an outlier makes steps swing.
        weights = weights.at[1, 1].set(jnp.maximum(observed[1, 1], 0))
    return jnp.concatenate([score, weights.reshape(k * k, -1)])
