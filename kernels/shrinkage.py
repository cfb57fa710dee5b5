"""The Dirichlet-Laplace prior on the loadings.

It is written with T = τφ, which is independent Gamma(a, b_h) a priori:

    λ ~ N(0, ψT²),   ψ ~ Exp(1/2),   T ~ Gamma(a, b_h).

The paper has b_h = 1/2. By default each factor's rate b_h has a Gamma prior.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .distributions import gamma, generalized_inverse_gaussian, inverse_gaussian
from .priors import Hyperparameters

SMALLEST_LOADING = 1e-100  # keeps squares and reciprocals inside float64


def draw_shrinkage(
    key: PRNGKeyArray,
    loadings: Float[Array, "Q d"],
    rate: Float[Array, " d"],
    hyper: Hyperparameters,
) -> tuple[Float[Array, "Q d"], Float[Array, " d"]]:
    """The prior sd of every loading, and the new rates.

    T is drawn with ψ integrated out, so it must come first. Neither is needed after the next
    draw of the loadings, so neither is part of the state.
    """
    scale_key, local_key, rate_key = jax.random.split(key, 3)
    size = jnp.maximum(jnp.abs(loadings), SMALLEST_LOADING)
    scale = generalized_inverse_gaussian(scale_key, hyper.shrinkage - 1, 2 * rate, 2 * size)
    local_precision = inverse_gaussian(local_key, scale / size, 1.0)
    prior_shape, prior_rate = hyper.shrinkage_rate
    learned = gamma(rate_key, prior_shape + hyper.shrinkage * len(size), prior_rate + scale.sum(0))
    return scale / jnp.sqrt(local_precision), jnp.where(hyper.learn_rate, learned, rate)
