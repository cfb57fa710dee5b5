"""Labels and factors given the random effects."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .distributions import categorical, normal
from .linalg import apply, flat_outer, log_diagonal, whitener
from .state import Mixture


def draw_labels_and_factors(
    key: PRNGKeyArray,
    linear: Float[Array, "N d"],
    information: Float[Array, "d d"],
    mixture: Mixture,
) -> tuple[Int[Array, " N"], Float[Array, "N d"]]:
    """Draw each label with the factors integrated out, then the factors given the label.

    The random effects give η the log likelihood t·η - η·Pη/2, with ``linear`` t = Λ'Ω⁻¹(β - m)
    and ``information`` P = Λ'Ω⁻¹Λ. P is shared, so there is one factorisation a cluster.
    """
    label_key, noise_key = jax.random.split(key)
    white = whitener(information + mixture.precisions)
    covariance = white.mT @ white
    pulls = apply(mixture.precisions, mixture.means)
    centres = apply(covariance, pulls)
    constant = (mixture.log_determinants + (pulls * (centres - mixture.means)).sum(-1)) / 2
    by_subject = jnp.concatenate([flat_outer(linear) / 2, linear], axis=1)
    by_cluster = jnp.concatenate([covariance.reshape(len(white), -1), centres], axis=1)
    logits = by_subject @ by_cluster.T + mixture.log_weights + constant + log_diagonal(white)
    labels = categorical(label_key, logits)
    whitened = apply(white[labels], linear) + normal(noise_key, linear.shape)
    return labels, centres[labels] + apply(white.mT[labels], whitened)
