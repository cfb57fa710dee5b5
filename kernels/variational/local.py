"""The best q(label, η, β) of each subject in a shard, and their sums.

With a cell's ``Site``, the loadings Λ, and the coefficients' covariance Σ, the factors get

    information  P = Λ'JΛ + U        U = Σ tr(JΣ) is the price of doubt about the coefficients
    linear       a = Λ'g - U(1, x)

A component with precision S and mean μ then gives η ~ N(Vb, V), where V = (P + S)⁻¹ and b = a + Sμ.
If the prior mean of a cell's random effects has the variance W, and g is the gradient at its mean,

    E[(ε/ω)²] - 1 = ω² (gg' + JWJ - J) on the diagonal,

which is twice the gradient in log ω².
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..mcmc.coefficients import as_vectors, bordered
from ..model.arrays import Group, Model
from ..model.cells import collapse, mean_of
from ..model.mixed_model import damp
from ..model.priors import Scalar
from ..model.state import Effects, loadings
from ..numerics.elementary import exp, log
from ..numerics.linalg import (
    barrier,
    cell_diagonal,
    cell_identity,
    cell_whitener,
    cross_product,
    inner,
    matvec,
    pairs_of,
    product,
    total,
    triangle_of_squares,
    vecmat,
)
from ..numerics.target import traced_once
from .expectations import family_scores, has_closed_form, least_squares, mean_precision
from .mixture import Components
from .sites import Site, site
from .slots import over_slots
from .state import Approximation, Belief, CellBelief, CellBeliefs, GroupSums, Subjects, Sums

#: Sites are made again until no group's random effects move by more than this root mean square.
TOLERANCE = 0.002
#: The share of its step that a random effect's mean takes, if its likelihood can be lopsided.
MEAN_SHARE = 0.7
#: The variance with which a random effect begins.
FIRST_VARIANCE = 1e-2


class _Factors(NamedTuple):
    """A shard's q(label, η)."""

    subjects: Subjects
    evidence: Float[Array, " N"]
    mean: Float[Array, "u N"]  # of the regressors (1, x, η)
    squares: Float[Array, "pairs N"]  # their products, most of them only once
    moments: Float[Array, "H u u"]

    @property
    def place(self) -> Int[np.ndarray, "u u"]:
        """Each product's row of ``squares``: first those with (1, x), then a triangle of ηη'."""
        u, d = len(self.mean), len(self.subjects.linear)
        fixed = np.arange((u - d) * u).reshape(-1, u)
        return np.block([[fixed], [fixed[:, -d:].T, fixed.size + pairs_of(d)[2]]])


class _View(NamedTuple):
    """One group's sites, and what follows for its cells from the factors."""

    site: Site
    change: Float[Array, "q R N"]  # in the prior mean, from η = 0 to its mean
    variance: Float[Array, "q q R N"]  # W
    cell: CellBelief


def _covariance(belief: Belief) -> Float[Array, "u u q q R"]:
    q, count, u = belief.effects.coefficients.shape
    blocks = belief.covariance[: q * u, : q * u].reshape(q, u, q, u, count)
    return blocks.transpose(1, 3, 0, 2, 4)


def _with_loadings(belief: Belief, d: int) -> Float[Array, "u u q q R"]:
    """Σ, plus the loadings' products in the rows and columns of the factors."""
    columns = loadings(belief.effects, d).transpose(2, 0, 1)
    return _covariance(belief).at[-d:, -d:].add(columns[:, None, :, None] * columns[None, :, None])


def _factors(
    model: Model, beliefs: tuple[Belief, ...], sites: list[Site], parts: Components
) -> _Factors:
    d, fixed = parts.means.shape[1], barrier(model.fixed_design.T)
    k, pairs = len(fixed), list(zip(beliefs, sites, strict=True))
    rows, columns, place = pairs_of(k + d)
    each = (product(_with_loadings(b, d)[rows, columns], s.information, 3) for b, s in pairs)
    quadratic = barrier(jnp.asarray(sum(each))[place])
    seen = sum(product(loadings(b.effects, d).transpose(2, 0, 1), s.gradient, 2) for b, s in pairs)
    doubt = barrier(matvec(quadratic[:, :k], fixed))
    linear, information = barrier(seen - doubt[k:]), quadratic[k:, k:]
    height = sum(jnp.ones(len(s.height)) @ s.height for s in sites) - inner(doubt[:k], fixed) / 2

    def given(precision: Float[Array, "d d"], pull: Float[Array, " d"]) -> tuple[tuple, None]:
        """One component's log evidence, less a constant, and the mean of η and of ηη' under it."""
        white = cell_whitener(information + precision[..., None])
        standard = barrier(matvec(white, barrier(linear + pull[:, None])))
        mean = barrier(vecmat(standard, white))
        fit = inner(standard, standard) / 2 + total(log(cell_diagonal(white)))
        return (fit, mean, triangle_of_squares(white, mean)), None

    def weighed(
        chance: Float[Array, " N"], squares: Float[Array, "pairs N"]
    ) -> tuple[Array, Array]:
        """One component's part of ηη': summed over subjects, and for each of them."""
        part = barrier(chance * squares)
        return part.sum(-1), part

    used, pulls = parts.counts > 0, (parts.precisions * parts.means[:, None]).sum(-1)
    (fits, means, squares), _ = over_slots(given, used, parts.precisions, pulls)
    constant = jnp.where(used, parts.heights - (pulls * parts.means).sum(1) / 2, -1e300)
    logits = barrier(constant[:, None] + fits)
    top = barrier(logits.max(0))
    weights = barrier(jnp.where(logits > top - 600, exp(jnp.maximum(logits - top, -600)), 0))
    mass = barrier(weights.sum(0))
    probability = barrier(weights * (model.present / mass))

    first = barrier(probability * means.swapaxes(0, 1))
    second, own = over_slots(weighed, used, probability, squares)
    by_slot = product(jnp.concatenate([probability * fixed[:, None], first]), fixed.T)
    rest = jnp.concatenate([by_slot[k:].transpose(2, 0, 1), second.T[pairs_of(d)[2]]])
    moments = jnp.concatenate([by_slot.swapaxes(0, 1), rest.transpose(2, 0, 1)], axis=2)
    mean = barrier(jnp.concatenate([fixed, barrier(first.sum(1))]))
    squares = barrier(jnp.concatenate([(fixed[:, None] * mean).reshape(k * (k + d), -1), own]))
    subjects = Subjects(linear, information, probability, jnp.zeros_like(mass))
    return _Factors(
        subjects, (height + top + jnp.log(mass)) * model.present, mean, squares, moments
    )


def _reweighted(
    at: Site, change: Float[Array, "q R N"], cell: CellBelief, earlier: CellBelief
) -> CellBelief:
    """A volatile Gaussian's trends, about as they will be under its new σ.

    Otherwise σ and the trend would each move only in every other round.
    """
    gain, trend = mean_precision(cell) / mean_precision(earlier) - 1, cell.covariance[:-1, :-1]
    leverage = total(inner(trend, at.cells.curvature.effects[:-1, :-1])) / len(trend)
    shrink = barrier(1 / (1 + gain * leverage))
    score = barrier(at.gradient - matvec(at.information, change))
    mean = cell.mean.at[:-1].add(gain * shrink * matvec(trend, score[:-1]))
    return CellBelief(mean, cell.covariance.at[:-1, :-1].multiply(shrink))


def _view(
    group: Group, belief: Belief, at: Site, factors: _Factors, earlier: CellBelief | None
) -> _View:
    d = len(factors.subjects.linear)
    change = barrier(product(loadings(belief.effects, d), factors.mean[-d:]))
    second = _with_loadings(belief, d)
    _, entries, uses = np.unique(factors.place, return_index=True, return_counts=True)
    both = (second + second.swapaxes(0, 1))[np.divmod(entries, len(second))]
    variance = product(jnp.moveaxis(both, 0, -1) * (uses / 2), factors.squares)
    variance = barrier(variance - change[:, None] * change)
    carry = at.cells.prior_precision[:, None] * at.cells.covariance  # (VΩ⁻¹)'
    mean = at.conditional_mean + vecmat(change, carry)
    covariance = at.cells.covariance + cross_product(carry, barrier(cross_product(variance, carry)))
    cell, family = CellBelief(mean, covariance), group.family
    if earlier is not None and has_closed_form(family):
        cell = _reweighted(at, change, barrier(cell), earlier)
    elif earlier is not None:
        step = damp(group, barrier(mean - earlier.mean))
        if family.censored or family.volatile or not family.continuous:  # Whole steps oscillate.
            step, covariance = MEAN_SHARE * step, (covariance + earlier.covariance) / 2
        cell = CellBelief(earlier.mean + step, covariance)
    return _View(at, change, variance, barrier(cell))


@traced_once
def _improve(
    model: Model, approximation: Approximation, parts: Components, cells: CellBeliefs
) -> tuple[_Factors, list[_View]]:
    """New sites, and the best q given them."""
    beliefs = approximation.beliefs
    design = model.regressors(jnp.zeros((len(model.present), parts.means.shape[1])))
    triples = list(zip(model.groups, beliefs, cells, strict=True))
    sites = [site(group, belief.effects, cell, design) for group, belief, cell in triples]
    factors = _factors(model, beliefs, sites, parts)
    views = [_view(g, b, s, factors, c) for (g, b, c), s in zip(triples, sites, strict=True)]
    return factors, views


def _fitted_trends(group: Group, effects: Effects, variance: Float[Array, "q R"]) -> CellBelief:
    """Where a continuous group's random effects would be if it were plain Gaussian.

    They have these prior variances, and stand at their prior means.
    """
    mean, volatile = effects.random_effects, group.family.volatile
    unit, gram = least_squares(group, effects)
    weight = jnp.exp(-2 * (mean[-1] if volatile else effects.parameters[0, :, None]))
    cells = collapse(gram._replace(effects=weight * gram.effects), variance[: len(unit.score)])
    step, covariance = matvec(cells.covariance, weight * unit.score), cells.covariance
    if volatile:
        step = jnp.pad(step, ((0, 1), (0, 0), (0, 0)))
        covariance = jnp.pad(covariance, ((0, 1), (0, 1), (0, 0), (0, 0)))
        covariance = covariance.at[-1, -1].set(FIRST_VARIANCE)
    return CellBelief(mean + step, covariance)


def _first_cells(model: Model, approximation: Approximation) -> CellBeliefs:
    """Every non-Gaussian random effect as for an average subject, or near its own values."""
    sums, d = approximation.moments.sum(0), len(approximation.shrinkage_rate)
    centre = sums[0, -d:] / sums[0, 0]
    spread = sums[-d:, -d:] / sums[0, 0] - jnp.outer(centre, centre)
    design = model.regressors(model.present[:, None] * centre)

    def first(group: Group, belief: Belief) -> CellBelief:
        mean, rows = mean_of(belief.effects, design), loadings(belief.effects, d)
        if not group.family.continuous:
            return CellBelief(mean, FIRST_VARIANCE * cell_identity(len(mean)) + 0 * mean)
        variance = belief.effects.effect_variance + ((rows @ spread) * rows).sum(-1)
        return _fitted_trends(group, belief.effects._replace(random_effects=mean), variance)

    pairs = zip(model.groups, approximation.beliefs, strict=True)
    return tuple(None if g.family.conjugate else first(g, belief) for g, belief in pairs)


def _group_sums(
    group: Group, belief: Belief, view: _View, factors: _Factors
) -> tuple[GroupSums, Scalar, Float[Array, " N"]]:
    """The sums, the likelihood's normaliser, and each subject's sum of (ε/ω)² - 1."""
    at, effects, present = view.site, belief.effects, factors.mean[0]
    (q, count, u), d = effects.coefficients.shape, len(factors.subjects.linear)
    blocks = product(at.information, factors.squares.T)[..., factors.place]
    rows = loadings(effects, d)[None, ..., None]
    gradient = product(at.gradient, factors.mean.T) - (blocks[..., -d:, :] * rows).sum((1, 3))
    shift = matvec(at.cells.covariance, at.cells.prior_precision * view.change)
    varying = (at.varying_score - vecmat(shift, at.cells.curvature.cross)).sum(-1)
    main = blocks.transpose(0, 3, 1, 4, 2).reshape(q * u, q * u, count)

    variance, diagonal = effects.effect_variance[..., None], cell_diagonal(at.information)
    slope = at.gradient - matvec(at.information, view.change)
    spread = inner(at.information, barrier(cross_product(view.variance, at.information)))
    excess = barrier(variance * (slope**2 + spread - diagonal) * present)
    normaliser, own = family_scores(group, effects, view.cell)
    scores = barrier(jnp.concatenate([excess / 2, own]))
    sums = GroupSums(
        as_vectors(gradient, varying),
        bordered(main, at.cells, factors.mean.T),
        scores.sum(-1),
        (scores[:, None] * scores).sum(-1),
        ((variance * diagonal) ** 2).sum(-1) / 2,
    )
    return sums, normaliser, jnp.ones(count) @ total(excess)


def expect(
    model: Model,
    cells: CellBeliefs,
    approximation: Approximation,
    parts: Components,
    rounds: Int[Array, ""],
) -> tuple[Sums, CellBeliefs, Subjects]:
    """One round of new sites from ``cells``; or, if more ``rounds`` are allowed, a fresh start."""

    def kept(views: list[_View]) -> CellBeliefs:
        return tuple(cell and view.cell for cell, view in zip(cells, views, strict=True))

    def size(step: Array) -> Scalar:
        return jnp.sqrt(model.mean_over_subjects(step**2).mean())

    def again(carry: tuple) -> tuple:
        count, _, earlier, _ = carry
        factors, views = _improve(model, approximation, parts, earlier)
        pairs = (
            (old.mean, view.cell.mean) for old, view in zip(earlier, views, strict=True) if old
        )
        largest = jnp.stack([size(new - old) for old, new in pairs]).max()
        return count + 1, largest, kept(views), (factors, views)

    if any(cells):
        cells = jax.lax.cond(rounds > 1, lambda: _first_cells(model, approximation), lambda: cells)
        shapes = jax.eval_shape(_improve, model, approximation, parts, cells)
        first = (0, jnp.inf, cells, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes))
        found = jax.lax.while_loop(lambda c: (c[0] < rounds) & (c[1] > TOLERANCE), again, first)[-1]
    else:
        found = _improve(model, approximation, parts, cells)
    factors, views = found
    triples = zip(model.groups, approximation.beliefs, views, strict=True)
    groups, normaliser, excess = zip(
        *(_group_sums(*triple, factors) for triple in triples), strict=True
    )
    n_effects = sum(belief.effects.effect_variance.size for belief in approximation.beliefs)
    evidence = factors.evidence.sum() + sum(normaliser)
    subjects = factors.subjects._replace(misfit=1 + sum(excess) / n_effects)
    return Sums(groups, factors.moments, evidence), kept(views), subjects
