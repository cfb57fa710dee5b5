"""Labels and factors given the random effects.

The random effects give a subject's factors η the log likelihood t·η - η·Pη/2, where

    linear       t = Λ'Ω⁻¹(β - m - γx)
    information  P = Λ'Ω⁻¹Λ

P is shared, so there is one factorisation a component. For weight π, mean μ and precision Δ⁻¹:

    covariance   V = (P + Δ⁻¹)⁻¹ = W'W, with W ``white``
    pulls        Δ⁻¹μ
    centres      c = VΔ⁻¹μ
    constant     (log |Δ⁻¹| + Δ⁻¹μ·(c - μ)) / 2
    logits       log π + constant + log |W| + t·c + t·Vt/2

Given its label, η ~ N(c + Vt, V).
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.arrays import Model
from ..model.cells import Position
from ..model.factors import project
from ..model.state import Effects, Mixture, loadings, stack_rows
from ..numerics.distributions import categorical, running_weights
from ..numerics.lapack import whitener
from ..numerics.linalg import apply, barrier, log_diagonal, matvec, product, slot_whitener, vecmat
from ..numerics.noise import Noise
from .mixture import membership

#: No slot is set apart if all weights are this many nats less suitable than the best possible.
NO_SLOT = 10.0


def shared_information(effects: Sequence[Effects], d: int) -> Float[Array, "d d"]:
    """P."""
    rows = stack_rows(loadings(each, d) for each in effects)
    return (rows / stack_rows(each.effect_variance for each in effects)[:, None]).T @ rows


def factor_likelihood(
    positions: Sequence[Position], factors: Float[Array, "N d"]
) -> tuple[Float[Array, "d N"], Float[Array, "d d"]]:
    """t and P. With ε the deviations, t = Pη + Λ'Ω⁻¹ε."""
    d = factors.shape[1]
    information = shared_information([at.effects for at in positions], d)
    pulls = [at.deviation * (1 / at.effects.effect_variance)[..., None] for at in positions]
    rest = (project(at, pull, d) for at, pull in zip(positions, pulls, strict=True))
    return barrier(information @ factors.T + sum(rest)), information


def _likeliest(noise: Noise, logits: Float[Array, " k"]) -> Int[Array, ""]:
    """One draw with these log weights, by Gumbel's trick."""
    return barrier(jnp.argmax(logits - jnp.log(-jnp.log(noise.uniform(logits.shape)))))


def _choose_slot(noise: Noise, log_weights: Float[Array, " H"], n: Array) -> Int[Array, ""]:
    """A slot whose weight suits one member in n, or H for none. The labels have no say."""
    log_sizes = log_weights + jnp.log(n)
    return _likeliest(noise, jnp.append(log_sizes - jnp.exp(log_sizes), -NO_SLOT))


def draw_labels_and_factors(
    noise: Noise,
    linear: Float[Array, "d N"],
    information: Float[Array, "d d"],
    labels: Int[Array, " N"],
    mixture: Mixture,
    model: Model,
) -> tuple[Int[Array, " N"], Float[Array, "N d"], Mixture]:
    """Draw each label with the factors integrated out, then the factors given the label.

    A mean from the wide base measure seldom lands near a subject, and a lone subject seldom
    leaves a mean that follows it. So one light slot is set apart. With one member or none, it has
    its mean integrated out too, and takes any one subject or nobody. With more, it keeps them:
    only so can no draw cross between the two cases.
    """
    (d, n), n_slots, present, active = linear.shape, len(mixture.means), model.present, model.active
    strength, centre = model.hyper.cluster_mean_precision, model.hyper.cluster_mean * active
    slot = _choose_slot(noise, mixture.log_weights, present.sum())
    apart, members = jnp.arange(n_slots) == slot, (labels == slot) * present
    is_free = barrier((slot < n_slots) & (members.sum() <= 1))
    free = apart & is_free
    widening = jnp.where(free, strength / (1 + strength), 1)
    means = jnp.where(free[:, None], centre, mixture.means)
    precisions = mixture.precisions * widening[:, None, None]
    log_determinants = mixture.log_determinants + d * jnp.log(widening)

    white = slot_whitener(information + precisions)
    covariance = white.mT @ white
    pulls = apply(precisions, means)
    centres = apply(covariance, pulls)
    constant = (log_determinants + (pulls * (centres - means)).sum(-1)) / 2
    logits = product(covariance, barrier(linear[:, None] * linear / 2), 2)
    logits += (
        centres @ linear + barrier(mixture.log_weights + constant + log_diagonal(white))[:, None]
    )
    logits = barrier(logits)
    running, elsewhere = running_weights(jnp.where(apart[:, None], -jnp.inf, logits))
    log_odds = jnp.append(jnp.where(present, logits[slot] - elsewhere, -jnp.inf), 0)
    members = jnp.where(is_free, jnp.arange(n) == _likeliest(noise, log_odds), members)
    labels = barrier(jnp.where(members, slot, categorical(noise, running)).astype(labels.dtype))

    chosen = membership(labels, n_slots, present)
    root = product(white.transpose(1, 2, 0), chosen)
    standard = barrier(matvec(root, linear) + noise.normal((d, n)) * active[:, None])
    factors = barrier(centres.T @ chosen + vecmat(standard, root))
    total = strength + members.sum()
    jitter = (noise.normal((d,)) * active) @ whitener(total * mixture.precisions[slot])
    mean = (strength * centre + (factors * members).sum(1)) / total + jitter
    return labels, factors.T, mixture._replace(means=jnp.where(free[:, None], mean, mixture.means))
