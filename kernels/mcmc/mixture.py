"""The Dirichlet process given the labels and factors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.priors import Hyperparameters
from ..model.state import Mixture
from ..numerics.distributions import log_gamma
from ..numerics.linalg import apply, log_diagonal, outer_sums, slot_whitener
from ..numerics.noise import Noise


def membership(
    labels: Int[Array, " N"], n_slots: int, present: Float[Array, " N"]
) -> Float[Array, "H N"]:
    """Indicators of the labels: sums over clusters, and look-ups, are products with this."""
    return jnp.where(labels == jnp.arange(n_slots, dtype=labels.dtype)[:, None], present, 0)


def draw_concentration(
    noise: Noise,
    concentration: Float[Array, ""],
    counts: Float[Array, " H"],
    hyper: Hyperparameters,
) -> Float[Array, ""]:
    """Escobar and West's (1995) update. The weights are integrated out: redraw them next."""
    n = counts.sum()
    shape = hyper.concentration[0] + (counts > 0).sum() - 1
    first, second, base, extra = log_gamma(noise, jnp.stack([concentration + 1, n, shape, 1]))
    rate = hyper.concentration[1] + jnp.logaddexp(first, second) - first
    one_more = noise.uniform(()) * (shape + n * rate) < shape
    return jnp.maximum((jnp.exp(base) + one_more * jnp.exp(extra)) / rate, 1e-100)


def _log_weights(
    noise: Noise,
    log_masses: Float[Array, " H"],
    log_rest: Float[Array, ""],
    counts: Float[Array, " H"],
    concentration: Float[Array, ""],
) -> Float[Array, " H"]:
    """Dirichlet(counts, α) for the clusters and the rest, which the empty slots share by sticks.

    This is the process's posterior given the partition, so it has no preferred label order and
    agrees with the concentration and split-merge steps. The last empty slot takes what is left.
    """
    empty = counts == 0
    later = jnp.tri(len(counts), k=-1)
    log_left = jnp.where(empty, jnp.log(noise.uniform(counts.shape)) / concentration, 0)
    log_taken = jnp.where(empty @ later > 0, jnp.log(-jnp.expm1(log_left)), 0)
    return jax.nn.log_softmax(jnp.where(empty, log_rest + later @ log_left + log_taken, log_masses))


def draw_mixture(
    noise: Noise,
    factors: Float[Array, "N d"],
    members: Float[Array, "H N"],
    concentration: Float[Array, ""],
    hyper: Hyperparameters,
    active: Float[Array, " d"],
) -> Mixture:
    """Weights, and each slot's mean and precision from its normal-inverse-Wishart posterior.

    Along a factor that is padding, every slot has mean 0 and precision 1.
    """
    n_slots, d = len(members), factors.shape[1]
    centred = (factors - hyper.cluster_mean) * active
    sums = outer_sums(members, jnp.pad(centred, ((0, 0), (0, 1)), constant_values=1)).T
    counts, first = sums[:, d, d], sums[:, d, :d]
    strength = hyper.cluster_mean_precision + counts[:, None]
    centre = first / strength
    scatter = (
        hyper.cluster_scale * jnp.eye(d) + sums[:, :d, :d] - first[:, None] * centre[..., None]
    )
    white = slot_whitener(scatter)

    halves = (hyper.cluster_df + counts[:, None] - jnp.arange(d) * active) / 2
    shapes = jnp.concatenate([halves.ravel(), jnp.maximum(counts, 1), concentration[None]])
    edges = [halves.size, halves.size + n_slots]
    log_squares, log_masses, log_rest = jnp.split(log_gamma(noise, shapes), edges)
    entries = noise.normal((n_slots, d + 1, d))
    squares = jnp.where(active, 2 * jnp.exp(log_squares).reshape(n_slots, d), hyper.cluster_scale)
    diagonal = jnp.sqrt(squares)[..., None] * jnp.eye(d)
    bartlett = jnp.tril(entries[:, :d] * active[:, None], -1) + diagonal
    root = white.mT @ bartlett
    precisions = root @ root.mT
    jitter = apply(slot_whitener(precisions).mT, entries[:, d])
    return Mixture(
        _log_weights(noise, log_masses, log_rest[0], counts, concentration),
        active * (hyper.cluster_mean + centre + jitter / jnp.sqrt(strength)),
        precisions,
        2 * (log_diagonal(bartlett) + log_diagonal(white)),
    )
