"""A group's log likelihood and its first two derivatives, cell by cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .linalg import inner, matvec, store, total
from .model import Chunks, Group, Moments
from .segments import add_up, hand_out
from .state import Curvature, Effects


class Local(NamedTuple):
    """The log likelihood, less its normaliser, and its gradient at the current effects."""

    log_kernel: Float[Array, "R N"]
    score: Float[Array, "q R N"]
    varying_score: Float[Array, "g R N"]


def _to_chunks(data: Chunks, cells: Float[Array, "k R N"]) -> Float[Array, "k 1 C"]:
    flat = cells.reshape(len(cells), 1, cells.shape[1] * cells.shape[2])
    if data.cell is None:
        return flat
    return store(hand_out(flat.shape[-1], flat, data.cell))


def _to_cells(data: Chunks, terms: Float[Array, "*k J C"], effects: Effects) -> Array:
    shape = effects.random_effects.shape[1:]
    # Fused into the scatter, the sum would take its layout, in which nothing is vectorised.
    sums = store(total(jnp.moveaxis(jnp.where(data.observed, terms, 0), -2, 0)))
    if data.cell is not None:
        sums = add_up(shape[0] * shape[1], sums, data.cell)
    return sums.reshape(*sums.shape[:-1], *shape)


def _spread(data: Chunks, by_feature: Float[Array, "k R"], effects: Effects) -> Array:
    n_subjects = effects.random_effects.shape[-1]
    if data.cell is not None:
        return store(hand_out(by_feature.shape[1], by_feature[:, None], data.cell // n_subjects))
    return _to_chunks(data, jnp.repeat(by_feature[..., None], n_subjects, axis=-1))


def linear_predictor(group: Group, effects: Effects) -> Float[Array, "M J C"]:
    """ξ = z·β + x·γ for every chunked measurement, and then log σ if the family is volatile."""
    data = group.data
    assert isinstance(data, Chunks)

    def term(design: Array, coefficients: Array) -> Array:
        shape = (group.family.n_predictors, len(design), *coefficients.shape[1:])
        return matvec(coefficients.reshape(shape), design)

    random = _to_chunks(data, effects.random_effects)
    fixed = term(data.varying, _spread(data, effects.varying_effects, effects))
    if not group.family.volatile:
        return term(data.basis, random) + fixed
    mean = term(data.basis, random[:-1]) + fixed
    return jnp.concatenate([mean, jnp.broadcast_to(random[-1:], mean.shape)])


def _residual_precision(effects: Effects) -> Float[Array, "R 1"]:
    return jnp.exp(-2 * effects.parameters[0])[:, None]


def _evaluate_moments(data: Moments, effects: Effects) -> Local:
    random, varying = effects.random_effects, effects.varying_effects[..., None]
    score = data.basis_value - matvec(data.gram.effects, random) - matvec(data.gram.cross, varying)
    varying_score = (
        data.varying_value
        - matvec(data.gram.cross.swapaxes(0, 1), random)
        - matvec(data.gram.varying, varying)
    )
    squares = (
        data.value_value
        - inner(random, data.basis_value + score)
        - inner(varying, data.varying_value + varying_score)
    )
    precision = _residual_precision(effects)
    return Local(-precision * squares / 2, precision * score, precision * varying_score)


def evaluate(group: Group, effects: Effects) -> Local:
    """The log likelihood and its gradient."""
    data = group.data
    if isinstance(data, Moments):
        return _evaluate_moments(data, effects)
    own = _spread(data, effects.parameters, effects)
    log_kernel, pull_back = jax.vjp(
        lambda predictor: group.family.log_kernel(data.value, predictor, data.size, own),
        linear_predictor(group, effects),
    )
    log_kernel, slope = store((log_kernel, *pull_back(jnp.ones_like(log_kernel))))

    m = group.family.n_predictors

    def score(design: Array) -> Array:
        terms = (slope[:m, None] * design).reshape(m * len(design), *data.value.shape)
        return _to_cells(data, terms, effects)

    random = score(data.basis)
    if group.family.volatile:
        random = jnp.concatenate([random, _to_cells(data, slope[m:], effects)])
    return Local(_to_cells(data, log_kernel, effects), random, score(data.varying))


def log_normaliser(group: Group, effects: Effects) -> Float[Array, "R N"]:
    """What ``Local.log_kernel`` lacks to be the log likelihood."""
    data = group.data
    if group.family.continuous:  # It is the same for every value of a feature, bounds aside.
        if isinstance(data, Moments):
            count = data.n_measured
        else:
            exact = (data.size == 0) | (not group.family.censored)
            count = _to_cells(data, exact.astype(float), effects)
        zero = jnp.zeros(len(count))
        return count * store(group.family.log_normaliser(zero, zero, effects.parameters))[:, None]
    assert isinstance(data, Chunks)
    own = _spread(data, effects.parameters, effects)
    return _to_cells(data, group.family.log_normaliser(data.value, data.size, own), effects)


def curvature(group: Group, effects: Effects) -> Curvature:
    """Minus the Hessian of the log likelihood."""
    data = group.data
    if isinstance(data, Moments):
        return jax.tree.map(lambda gram: gram * _residual_precision(effects), data.gram)
    own = _spread(data, effects.parameters, effects)
    weights = group.family.weights(data.value, linear_predictor(group, effects), data.size, own)

    m = group.family.n_predictors

    def block(left: Array, right: Array) -> Array:
        terms = weights[:m, None, :m, None] * left[None, :, None, None] * right
        shape = (m * len(left), m * len(right), *data.value.shape)
        return _to_cells(data, terms.reshape(shape), effects)

    basis, varying = data.basis, data.varying
    own, cross = block(basis, basis), block(basis, varying)
    if group.family.volatile:
        own = jnp.pad(own, ((0, 1), (0, 1), (0, 0), (0, 0)))
        own = own.at[-1, -1].set(_to_cells(data, weights[m, m], effects))
        cross = jnp.pad(cross, ((0, 1), (0, 0), (0, 0), (0, 0)))
    return Curvature(own, cross, block(varying, varying))
