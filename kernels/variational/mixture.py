"""The mixture's part of the approximation, which follows from each slot's expected moments.

As in the sampler, the weights are Dirichlet(counts, α) and each slot is normal-inverse-Wishart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from ..model.priors import Hyperparameters, Scalar
from ..numerics.lapack import whitener
from ..numerics.linalg import apply, log_diagonal
from .state import Approximation


class Components(NamedTuple):
    """μ ~ N(``means``, Δ / (κ₀ + count)), and Δ⁻¹ is Wishart with the mean ``precisions``."""

    counts: Float[Array, "*H"]
    means: Float[Array, "*H d"]
    precisions: Float[Array, "*H d d"]
    #: E[log π + log N(η; μ, Δ)] at η = ``means``, less the terms that all slots share.
    heights: Float[Array, "*H"]
    #: log p(members, their factors), less the same terms. Zero for an empty slot.
    evidence: Float[Array, "*H"]


def components(
    hyper: Hyperparameters, moments: Float[Array, "*H u u"], concentration: Scalar, d: int
) -> Components:
    """Each slot's posterior."""
    counts, first, second = moments[..., 0, 0], moments[..., 0, -d:], moments[..., -d:, -d:]
    prior, centre = hyper.cluster_mean_precision, hyper.cluster_mean
    strength, df, used = prior + counts, hyper.cluster_df + counts, jnp.where(counts > 0, counts, 1)
    means = (first + prior * centre) / strength[..., None]
    outer = strength[..., None, None] * means[..., None] * means[..., None, :]
    white = whitener(hyper.cluster_scale * jnp.eye(d) + second + prior * centre**2 - outer)
    log_scatter, halves = -2 * log_diagonal(white), (df[..., None] - jnp.arange(d)) / 2
    log_determinant = digamma(halves).sum(-1) + d * jnp.log(2) - log_scatter
    evidence = (
        (gammaln(halves) - gammaln(halves - counts[..., None] / 2)).sum(-1)
        + (hyper.cluster_df * d * jnp.log(hyper.cluster_scale) - df * log_scatter) / 2
        + d * (counts * jnp.log(2) - jnp.log1p(counts / prior)) / 2
        + jnp.log(concentration)
        + gammaln(used)
    )
    heights = digamma(used) + (log_determinant - d / strength) / 2
    precisions = df[..., None, None] * (white.mT @ white)
    return Components(counts, means, precisions, heights, jnp.where(counts > 0, evidence, 0))


def components_of(hyper: Hyperparameters, approximation: Approximation) -> Components:
    """Those of an approximation."""
    d = len(approximation.shrinkage_rate)
    return components(hyper, approximation.moments, approximation.concentration, d)


def mixture_bound(hyper: Hyperparameters, approximation: Approximation, n: Scalar) -> Scalar:
    """Minus the divergence of q(mixture) from its prior, and the log prior density of log α.

    For a conjugate q, that is the evidence of its moments less their expected log likelihood.
    """
    parts, alpha = components_of(hyper, approximation), approximation.concentration
    moments, d = approximation.moments, parts.means.shape[-1]
    pulls = apply(parts.precisions, parts.means)
    squares = (parts.precisions * moments[:, -d:, -d:]).sum() + (
        pulls * (parts.counts[:, None] * parts.means - 2 * moments[:, 0, -d:])
    ).sum()
    expected = (parts.counts * parts.heights).sum() - squares / 2
    shape, rate = hyper.concentration
    mass = parts.counts.sum()  # It falls short of the n subjects just after a slot is emptied.
    partition = gammaln(alpha) - gammaln(alpha + mass) + (mass - n) * digamma(alpha + mass)
    return parts.evidence.sum() - expected + partition + shape * jnp.log(alpha) - rate * alpha


def next_concentration(
    hyper: Hyperparameters, counts: Float[Array, " H"], concentration: Scalar
) -> Scalar:
    """A step towards the mode of log α."""
    shape, rate = hyper.concentration
    slope = digamma(concentration + counts.sum()) - digamma(concentration + 1)
    return (shape + (counts > 0).sum() - 1) / (rate + slope)


def merging_gains(hyper: Hyperparameters, approximation: Approximation) -> Float[Array, "H H"]:
    """The change in evidence if two slots pool their moments."""
    moments, d = approximation.moments, len(approximation.shrinkage_rate)
    pooled = components(hyper, moments[:, None] + moments, approximation.concentration, d).evidence
    apart = components_of(hyper, approximation).evidence
    return pooled - apart[:, None] - apart
