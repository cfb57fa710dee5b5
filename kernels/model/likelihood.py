"""A group's log likelihood and its first two derivatives, cell by cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.linalg import barrier, inner, matvec, total, vecmat
from ..numerics.segments import gather, segment_sum
from ..numerics.target import traced_once
from .arrays import Chunks, Group, Moments
from .state import Curvature, Effects

#: LLVM unrolls and vectorises a sum over up to this many visits. Longer ones are written out.
MOST_UNROLLED = 16
#: A predictor with more terms than this is stored, and not computed again for its derivative.
MOST_RECOMPUTED = 2


class Local(NamedTuple):
    """The log likelihood, less its normaliser, and its gradient at the current effects."""

    log_kernel: Float[Array, "R N"]
    score: Float[Array, "q R N"]
    varying_score: Float[Array, "g R N"]


def _rounded(data: Chunks, values: Array) -> Array:
    """In the precision of the measurements."""
    return values if values.dtype == data.value.dtype else barrier(values.astype(data.value.dtype))


def to_chunks(data: Chunks, cells: Float[Array, "k R N"]) -> Float[Array, "k 1 A B"]:
    """What each cell has, for its measurements."""
    cells = _rounded(data, cells)
    if data.cell is None:
        return cells[:, None]
    count = cells.shape[1] * cells.shape[2]
    return barrier(gather(count, cells.reshape(len(cells), 1, 1, count), data.cell))


def _to_cells(data: Chunks, sums: Float[Array, "*k A B"], effects: Effects) -> Array:
    # Fused into the scatter, the sums would take its layout, in which nothing is vectorised.
    shape, sums = effects.random_effects.shape[1:], barrier(sums).astype(float)
    if data.cell is None:
        return sums
    return segment_sum(shape[0] * shape[1], sums[..., 0, :], data.cell).reshape(
        *sums.shape[:-2], *shape
    )


def _observed(data: Chunks, terms: Float[Array, "*k J #A B"]) -> Float[Array, "*k J A B"]:
    shape = (*terms.shape[:-3], *data.value.shape)
    return jnp.broadcast_to(jnp.where(data.observed, terms, 0), shape)


def _sum_visits(terms: Float[Array, "*k J A B"]) -> Float[Array, "*k A B"]:
    return terms.sum(-3) if terms.shape[-3] <= MOST_UNROLLED else total(jnp.moveaxis(terms, -3, 0))


def by_cell(
    data: Chunks, terms: Float[Array, "*k J #A B"], effects: Effects
) -> Float[Array, "*k R N"]:
    """The sum over each cell's measurements."""
    return _to_cells(data, _sum_visits(barrier(_observed(data, terms))), effects)


def spread(data: Chunks, by_feature: Float[Array, "k R"], effects: Effects) -> Array:
    """What each feature has, for its measurements."""
    by_feature = _rounded(data, by_feature)
    if data.cell is None:
        return by_feature[:, None, :, None]
    feature = data.cell // effects.random_effects.shape[-1]
    return barrier(gather(by_feature.shape[1], by_feature[:, None, None], feature))


def linear_predictor(group: Group, effects: Effects) -> Float[Array, "M J A B"]:
    """ξ = z·β + x·γ for every chunked measurement, and then log σ if the family is volatile."""
    data = group.data
    assert isinstance(data, Chunks)

    def term(design: Array, coefficients: Array) -> Array:
        shape = (group.family.n_predictors, len(design), *coefficients.shape[1:])
        return matvec(coefficients.reshape(shape), design)

    random = to_chunks(data, effects.random_effects)
    mean = term(data.basis, random[:-1] if group.family.volatile else random)
    if len(data.varying):
        mean += term(data.varying, spread(data, effects.varying_effects, effects))
    if len(data.basis) + len(data.varying) > MOST_RECOMPUTED:
        mean = barrier(mean)
    if not group.family.volatile:
        return mean
    return jnp.concatenate([mean, jnp.broadcast_to(random[-1:], mean.shape)])


def _residual_precision(effects: Effects) -> Float[Array, "R 1"]:
    return jnp.exp(-2 * effects.parameters[0])[:, None]


def _evaluate_moments(data: Moments, effects: Effects) -> Local:
    random, varying = effects.random_effects, effects.varying_effects[..., None]
    score = data.basis_value - matvec(data.gram.effects, random) - matvec(data.gram.cross, varying)
    varying_score = (
        data.varying_value - vecmat(random, data.gram.cross) - matvec(data.gram.varying, varying)
    )
    squares = (
        data.value_value
        - inner(random, data.basis_value + score)
        - inner(varying, data.varying_value + varying_score)
    )
    precision = _residual_precision(effects)
    return Local(-precision * squares / 2, precision * score, precision * varying_score)


def _curvature_of_moments(data: Moments, effects: Effects) -> Curvature:
    return jax.tree.map(lambda gram: gram * _residual_precision(effects), data.gram)


@traced_once
def evaluate(group: Group, effects: Effects) -> Local:
    """The log likelihood and its gradient."""
    data = group.data
    if isinstance(data, Moments):
        return _evaluate_moments(data, effects)
    own = spread(data, effects.parameters, effects)
    log_kernel, pull_back = jax.vjp(
        lambda predictor: group.family.log_kernel(data.value, predictor, data.size, own),
        linear_predictor(group, effects),
    )
    (slope,) = pull_back(jnp.ones_like(log_kernel))
    return local_from(group, effects, log_kernel, slope)


def local_from(
    group: Group,
    effects: Effects,
    log_kernel: Float[Array, "J A B"],
    slope: Float[Array, "M J A B"],
) -> Local:
    """``evaluate``, given each chunked measurement's term and its gradient in the predictor."""
    data = group.data
    assert isinstance(data, Chunks)
    log_kernel, slope = barrier((_observed(data, log_kernel), _observed(data, slope)))
    m = group.family.n_predictors

    def summed(terms: Array) -> Array:
        return _to_cells(data, _sum_visits(terms), effects)

    def score(design: Array) -> Array:
        return summed((slope[:m, None] * design).reshape(m * len(design), *data.value.shape))

    random = score(data.basis)
    if group.family.volatile:
        random = jnp.concatenate([random, summed(slope[m:])])
    local = Local(summed(log_kernel), random, score(data.varying))
    return (
        jax.tree.map(jnp.add, local, _evaluate_moments(data.exact, effects))
        if data.exact
        else local
    )


def log_normaliser(group: Group, effects: Effects) -> Float[Array, " R"]:
    """What each feature's ``Local.log_kernel`` lacks to be the log likelihood."""
    data, family = group.data, group.family
    if isinstance(data, Moments):
        count = data.n_measured
    elif data.exact:
        count = data.exact.n_measured
    elif tally := data.tally:
        n_features = effects.parameters.shape[1]
        own = gather(n_features, effects.parameters[:, None], tally.feature)
        terms = barrier(tally.repeats * family.log_normaliser(tally.value, tally.repeats, own))
        return segment_sum(n_features, barrier(terms.sum(0)), tally.feature)
    elif family.continuous:
        exact = _observed(data, ((data.size == 0) | (not family.censored)).astype(float))
        count = _to_cells(data, _sum_visits(exact), effects)
    else:
        data = data._replace(value=data.value.astype(float), size=data.size.astype(float))
        own = spread(data, effects.parameters, effects)
        return by_cell(data, family.log_normaliser(data.value, data.size, own), effects).sum(-1)
    zero = jnp.zeros(len(count))  # It is the same for every value of a feature, bounds aside.
    return count.sum(-1) * family.log_normaliser(zero, zero, effects.parameters)


def curvature(group: Group, effects: Effects) -> Curvature:
    """Minus the Hessian of the log likelihood."""
    data = group.data
    if isinstance(data, Moments):
        return _curvature_of_moments(data, effects)
    own = spread(data, effects.parameters, effects)
    weights = group.family.weights(data.value, linear_predictor(group, effects), data.size, own)
    return curvature_from(group, effects, weights)


def curvature_from(group: Group, effects: Effects, weights: Float[Array, "M M J A B"]) -> Curvature:
    """``curvature``, given that of each chunked measurement in its predictor."""
    data = group.data
    assert isinstance(data, Chunks)
    weights, m = barrier(_observed(data, weights)), group.family.n_predictors

    def block(left: Array, right: Array) -> Array:
        terms = weights[:m, None, :m, None] * left[None, :, None, None] * right
        shape = (m * len(left), m * len(right), *data.value.shape)
        return _to_cells(data, _sum_visits(terms.reshape(shape)), effects)

    basis, varying = data.basis, data.varying
    own, cross = block(basis, basis), block(basis, varying)
    if group.family.volatile:
        own = jnp.pad(own, ((0, 1), (0, 1), (0, 0), (0, 0)))
        own = own.at[-1, -1].set(_to_cells(data, _sum_visits(weights[m, m]), effects))
        cross = jnp.pad(cross, ((0, 1), (0, 0), (0, 0), (0, 0)))
    found = Curvature(own, cross, block(varying, varying))
    return (
        jax.tree.map(jnp.add, found, _curvature_of_moments(data.exact, effects))
        if data.exact
        else found
    )
