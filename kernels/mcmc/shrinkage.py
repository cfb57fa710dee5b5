"""The Dirichlet-Laplace prior on the loadings.

It is written with T = τφ, which is independent Gamma(a, b_h) a priori:

    λ ~ N(0, ψT²),   ψ ~ Exp(1/2),   T ~ Gamma(a, b_h).

The paper has b_h = 1/2. By default each factor's rate b_h has a Gamma prior.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.priors import Hyperparameters
from ..numerics.distributions import generalized_inverse_gaussian, inverse_gaussian, redraw_gamma
from ..numerics.linalg import barrier
from ..numerics.noise import Noise

SMALLEST_LOADING = 1e-100  # keeps squares and reciprocals inside float64


def draw_shrinkage(
    noise: Noise,
    loadings: Float[Array, "Q d"],
    rate: Float[Array, " d"],
    hyper: Hyperparameters,
    active: Float[Array, " d"],
) -> tuple[Float[Array, "Q d"], Float[Array, " d"]]:
    """The prior sd of every loading, and the new rates.

    T is drawn with ψ integrated out, so it must come first. Neither is needed after the next
    draw of the loadings, so neither is part of the state.
    """
    # With the long axis last, the loops are vectorised.
    size = barrier(jnp.maximum(jnp.abs(loadings.T), SMALLEST_LOADING))
    rate = jnp.where(active, rate, 1)
    scale = generalized_inverse_gaussian(noise, hyper.shrinkage - 1, 2 * rate[:, None], 2 * size)
    scale = barrier(scale)
    local_precision = inverse_gaussian(noise, scale / size, 1.0)
    shape, prior_rate = hyper.shrinkage_rate
    conditional = shape + hyper.shrinkage * len(loadings), prior_rate + scale.sum(1)
    learned = redraw_gamma(noise, rate, *conditional)
    sd = barrier(active[:, None] * scale * jnp.sqrt(1 / local_precision))
    return sd.T, jnp.where(hyper.learn_rate, learned, rate)
