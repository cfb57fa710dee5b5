"""The Dirichlet-Laplace prior under the approximation.

With ψ and T integrated out, and z = 2√(b|λ|),

    p(λ) = b (z/2)^(a-1) K(z) / Γ(a),    where K is the Bessel function of order a - 1.

Its logarithm is convex in λ². So its tangent at s² = E[λ²] is a lower bound, and is a normal prior
with precision E[1/T]/s, where T ~ giG(a - 1, 2b, 2s).
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..model.priors import Hyperparameters

#: The Bessel functions are interpolated between these values of log z.
GRID = np.linspace(-14.0, 10.0, 2401)


class Shrinkage(NamedTuple):
    """The tangent's sd for every loading, the next rates, and the bound at the present ones."""

    sd: Float[Array, "Q d"]
    rate: Float[Array, " d"]
    bound: Float[Array, ""]


@cache
def _table(a: float) -> Float[np.ndarray, "3 grid"]:
    """log(K(z) e^z) of the orders a - 2, a - 1 and a."""
    order, z = np.abs(a - np.array([[2.0], [1.0], [0.0]])), np.exp(GRID)
    found = np.log(special.kve(order, z))
    near_zero = special.gammaln(np.maximum(order, 1)) - np.log(2) + order * np.log(2 / z) + z
    return np.where(np.isfinite(found), found, near_zero)


def shrink(
    squares: Float[Array, "Q d"], rate: Float[Array, " d"], hyper: Hyperparameters
) -> Shrinkage:
    """The prior as it acts on loadings with these expected squares."""
    a, log_size = hyper.shrinkage, jnp.log(squares) / 2
    log_z = jnp.clip(math.log(2) + (jnp.log(rate) + log_size) / 2, GRID[0], GRID[-1])
    place = (log_z - GRID[0]) / (GRID[1] - GRID[0])
    left, table = jnp.minimum(place.astype(int), len(GRID) - 2), jnp.asarray(_table(a))
    below, own, above = table[:, left] + (place - left) * (table[:, left + 1] - table[:, left])
    log_scale = (log_size - jnp.log(rate)) / 2
    log_density = jnp.log(rate) + (a - 1) * (log_z - math.log(2)) + own - jnp.exp(log_z)
    shape, prior_rate = hyper.shrinkage_rate
    learned = (shape + a * len(squares)) / (prior_rate + jnp.exp(log_scale + above - own).sum(0))
    log_prior = jnp.where(hyper.learn_rate, shape * jnp.log(rate) - prior_rate * rate, 0)
    return Shrinkage(
        jnp.exp((log_size + log_scale + own - below) / 2),
        jnp.where(hyper.learn_rate, learned, rate),
        (log_density - math.lgamma(a)).sum() + log_prior.sum(),
    )
