"""Each subject's label and factors together, random effects integrated out.

Given its random effects, a sparsely measured subject is held in its cluster by values that the
cluster itself supplied. This move looks at the measurements. They give the factors η a
log likelihood a·η - η·Pη/2, exactly if all features are Gaussian. With a cell's information J,
and g the gradient in its random effects' prior mean,

    information  P = Λ'JΛ
    linear       a = Pη + Λ'g

The proposal is the joint posterior of (label, η) if every component had the average precision S,
which costs one factorisation a subject. For a component of weight π and mean μ,

    covariance   V = (P + S)⁻¹ = W'W, with W ``white`` and S ``shared``
    pulls        Sμ
    logits       log π - μ·Sμ/2 + Sμ·VSμ/2 + Sμ·Va
    log_total    log Σ exp(logits) + a·Va/2, the proposal's normaliser

and η ~ N(V(a + Sμ), V). Metropolis-Hastings corrects for both approximations. With δ the
``change`` Λ(η' - η) in a prior mean, its ratio has

    own_over_shared  log N(η; μ, Δ) - log N(η; μ, S⁻¹), new less old
    surprise         the change in the cells' log density, less the ``expected`` δ·(g - Jδ/2)
    drift            a' - a = Λ'(g' - g + Jδ), with ``bend`` Jδ: the way back is proposed from a'

The last two vanish for Gaussian features.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.arrays import Model
from ..model.cells import Cells, Position, choose_cells, follow, log_density, mean_gradient
from ..model.factors import factor_information, project
from ..model.state import Mixture, loadings
from ..numerics.distributions import categorical, metropolis, running_weights
from ..numerics.linalg import (
    barrier,
    cell_gram,
    cell_whitener,
    inner,
    matvec,
    product,
    vecmat,
)
from ..numerics.noise import Noise
from .mixture import membership


def update_subjects(
    noise: Noise,
    model: Model,
    cells: Sequence[Cells],
    positions: Sequence[Position],
    factors: Float[Array, "N d"],
    labels: Int[Array, " N"],
    mixture: Mixture,
    hold: Bool[Array, ""],
) -> tuple[list[Position], Float[Array, "N d"], Int[Array, " N"], Float[Array, " N"]]:
    """New positions, factors and labels, and the acceptance probabilities.

    As in ``update_coefficients``, Gaussian groups' random effects must be redrawn next.
    """
    (n, d), n_slots, factors = factors.shape, len(mixture.means), barrier(factors.T)
    views = list(zip(cells, positions, strict=True))
    gradients = [mean_gradient(c, at) for c, at in views]
    information = jnp.asarray(sum(factor_information(c, at, d) for c, at in views))
    seen = (project(at, gradient, d) for at, gradient in zip(positions, gradients, strict=True))
    linear = barrier(matvec(information, factors) + sum(seen))
    shared = barrier((jnp.exp(mixture.log_weights)[:, None, None] * mixture.precisions).sum(0))
    white = cell_whitener(information + shared[..., None])
    covariance = barrier(cell_gram(white))
    pulls = mixture.means @ shared
    fixed_logits = product(pulls[:, None] * pulls[..., None] / 2, covariance, 2)
    fixed_logits += (mixture.log_weights - (pulls * mixture.means).sum(-1) / 2)[:, None]
    excess = (mixture.precisions - shared).reshape(n_slots, -1)
    by_slot = jnp.concatenate([pulls, mixture.means, excess, mixture.log_determinants[:, None]], 1)

    def label_weights(linear: Array) -> tuple[Array, Array]:
        centre = barrier(matvec(covariance, linear))
        running, log_sum = running_weights(fixed_logits + pulls @ centre)
        return running, log_sum + inner(centre, linear) / 2

    def look_up(labels: Array) -> Array:
        return product(by_slot.T, membership(labels, n_slots, model.present))

    def own_over_shared(own: Array, factors: Array) -> Array:
        offset = factors - own[d : 2 * d]
        return (
            barrier(
                own[-1] - inner(offset, barrier(matvec(own[2 * d : -1].reshape(d, d, n), offset)))
            )
            / 2
        )

    def carried(at: Position, change: Array) -> Array:
        return product(loadings(at.effects, d), change)

    running, log_total = label_weights(linear)
    new_labels = categorical(noise, running)
    new_own = look_up(new_labels)
    jitter = noise.normal((d, n)) * model.active[:, None] * model.present
    standard = barrier(matvec(white, linear + new_own[:d]) + jitter)
    new_factors = barrier(vecmat(standard, white))
    log_ratio = own_over_shared(new_own, new_factors) - own_over_shared(look_up(labels), factors)

    proposals, drift = {}, jnp.zeros_like(linear)
    for index, (group, (c, at)) in enumerate(zip(model.groups, views, strict=True)):
        if group.family.conjugate:
            continue
        change = carried(at, new_factors - factors)
        new = proposals[index] = follow(group, c, at, at.effects, at.prior_mean + change)
        bend = c.prior_precision * (at.deviation - new.deviation)
        expected = inner(change, gradients[index] - bend / 2)
        surprise = log_density(c, new) - log_density(c, at) - expected
        log_ratio += jnp.ones(len(surprise)) @ surprise
        drift += project(at, mean_gradient(c, new) - gradients[index] + bend, d)
    if proposals:
        log_ratio += inner(drift, factors) - label_weights(linear + drift)[1] + log_total

    accept, probability = metropolis(noise.uniform((n,)), log_ratio)
    accept = barrier(accept & ~hold)
    new_factors = barrier(jnp.where(accept, new_factors, factors))
    moved = [
        choose_cells(accept[None], proposals[index], at)
        if index in proposals
        else at._replace(prior_mean=at.prior_mean + carried(at, new_factors - factors))
        for index, at in enumerate(positions)
    ]
    return moved, new_factors.T, jnp.where(accept, new_labels, labels), probability
