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

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .cells import Cells, Position, choose_cells, follow, log_density, mean_gradient
from .distributions import categorical, metropolis, normal
from .linalg import apply, cell_gram, cell_whitener, flat_outer, inner, matvec, store
from .model import Group
from .state import Mixture, loadings


def _transposed_product(
    rows: Float[Array, "Q k"], by_cell: Float[Array, "... N"]
) -> Float[Array, "N k"]:
    # Left to itself, XLA folds both transposes into a product that it then runs slowly.
    return store(store(rows.T) @ by_cell.reshape(len(rows), -1)).T


def project(at: Position, by_cell: Float[Array, "q R N"], d: int) -> Float[Array, "N d"]:
    """Λ' times a vector of every subject's."""
    return _transposed_product(loadings(at.effects, d).reshape(-1, d), by_cell)


def factor_information(cells: Cells, at: Position, d: int) -> Float[Array, "N d d"]:
    """What a group's measurements say about each subject's factors."""
    rows = loadings(at.effects, d)
    pairs = (rows[:, None, :, :, None] * rows[None, :, :, None, :]).reshape(-1, d * d)
    return _transposed_product(pairs, cells.information).reshape(-1, d, d)


def update_subjects(
    key: PRNGKeyArray,
    groups: Sequence[Group],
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
    label_key, noise_key, accept_key = jax.random.split(key, 3)
    n, d = factors.shape
    gradients = [mean_gradient(c, at) for c, at in zip(cells, positions, strict=True)]
    information = sum(factor_information(c, at, d) for c, at in zip(cells, positions, strict=True))
    linear = apply(jnp.asarray(information), factors) + sum(
        project(at, gradient, d) for at, gradient in zip(positions, gradients, strict=True)
    )
    shared = jnp.tensordot(jnp.exp(mixture.log_weights), mixture.precisions, 1)
    white = cell_whitener((information + shared).transpose(1, 2, 0))
    covariance = store(cell_gram(white)).transpose(2, 0, 1)
    white = white.transpose(2, 0, 1)
    pulls = mixture.means @ shared
    fixed_logits = (
        mixture.log_weights
        - (pulls * mixture.means).sum(-1) / 2
        + covariance.reshape(n, -1) @ flat_outer(pulls).T / 2
    )

    def label_logits(linear: Array) -> tuple[Array, Array]:
        centre = apply(covariance, linear)
        logits = fixed_logits + centre @ pulls.T
        return logits, store(jax.nn.logsumexp(logits, axis=-1)) + (centre * linear).sum(-1) / 2

    def own_over_shared(labels: Array, factors: Array) -> Array:
        offset = factors - mixture.means[labels]
        excess = (offset * apply(mixture.precisions[labels] - shared, offset)).sum(-1)
        return (mixture.log_determinants[labels] - excess) / 2

    logits, log_total = label_logits(linear)
    new_labels = categorical(label_key, logits)
    noise = normal(noise_key, factors.shape)
    new_factors = apply(white.mT, apply(white, linear + pulls[new_labels]) + noise)
    log_ratio = own_over_shared(new_labels, new_factors) - own_over_shared(labels, factors)

    proposals, drift = {}, jnp.zeros_like(linear)
    for index, (group, c, at) in enumerate(zip(groups, cells, positions, strict=True)):
        if group.family.conjugate:
            continue
        change = loadings(at.effects, d) @ (new_factors - factors).T
        new = proposals[index] = follow(group, c, at, at.effects, at.prior_mean + change)
        bend = matvec(c.information, change)
        expected = inner(change, gradients[index] - bend / 2)
        surprise = log_density(c, new) - log_density(c, at) - expected
        log_ratio += jnp.ones(len(surprise)) @ surprise
        drift += project(at, mean_gradient(c, new) - gradients[index] + bend, d)
    if proposals:
        log_ratio += (drift * factors).sum(-1) - label_logits(linear + drift)[1] + log_total

    accept, probability = metropolis(accept_key, log_ratio)
    accept &= ~hold
    new_factors = jnp.where(accept[:, None], new_factors, factors)
    moved = [
        choose_cells(accept[None], proposals[index], at)
        if index in proposals
        else at._replace(
            prior_mean=at.prior_mean + loadings(at.effects, d) @ (new_factors - factors).T
        )
        for index, at in enumerate(positions)
    ]
    return moved, new_factors, jnp.where(accept, new_labels, labels), probability
