"""The log likelihood and its derivatives, averaged over normal random effects.

Each measurement's predictor is then normal too, and quadrature runs over that. A volatile
Gaussian's averages have a closed form.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.arrays import Chunks, Group
from ..model.families import LEAST_LOG_SD, Family, Gaussian
from ..model.likelihood import (
    Local,
    by_cell,
    curvature,
    curvature_from,
    evaluate,
    linear_predictor,
    local_from,
    log_normaliser,
    spread,
    to_chunks,
)
from ..model.priors import Scalar
from ..model.state import Curvature, Effects
from ..numerics.elementary import exp
from ..numerics.linalg import barrier, cell_diagonal, cross_product, inner, invert_cells, total
from .state import CellBelief

#: Gauss-Hermite nodes for one predictor of a continuous family, and of the others.
CONTINUOUS_NODES, DISCRETE_NODES = 4, 6
LEAST_VARIANCE = 1e-12


class _Nodes(NamedTuple):
    """Quadrature for every chunked measurement."""

    standard: Float[np.ndarray, "M K"]
    weights: Float[np.ndarray, " K"]
    covariance: Float[Array, "M M J A B"]  # of the predictors
    predictor: Float[Array, "M K J A B"]

    def mean(self, values: Float[Array, "*k K J A B"], times: np.ndarray | float = 1.0) -> Array:
        """The mean over the nodes, each multiplied by ``times``."""
        weights = (self.weights * times).tolist()
        return total(jnp.stack([w * values[..., k, :, :, :] for k, w in enumerate(weights)]))


def _rule(group: Group) -> tuple[Float[np.ndarray, "M K"], Float[np.ndarray, " K"]]:
    family, m = group.family, group.family.n_predictors
    if m > 1:
        return np.sqrt(m) * np.c_[np.eye(m), -np.eye(m)], np.full(2 * m, 0.5 / m)
    count = CONTINUOUS_NODES if family.continuous else DISCRETE_NODES
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    if family.volatile:
        return np.array([*product(nodes, (-1, 1))]).T, np.repeat(weights / weights.sum() / 2, 2)
    return nodes[None], weights / weights.sum()


def _nodes(group: Group, effects: Effects, covariance: Float[Array, "q q R N"]) -> _Nodes:
    """A volatile measurement's mean and log σ are taken to be independent."""
    data, m = group.data, group.family.n_predictors
    assert isinstance(data, Chunks)
    q, b = len(covariance), len(data.basis)
    own = to_chunks(data, covariance.reshape(q * q, *covariance.shape[2:]))
    own = own.reshape(q, q, *own.shape[1:])
    blocks = own[: m * b, : m * b].reshape(m, b, m, b, *own.shape[2:])
    terms = (
        (1 + (j > k))
        * (blocks[:, j, :, k] + blocks[:, k, :, j])
        / 2
        * (data.basis[j] * data.basis[k])
        for j in range(b)
        for k in range(j + 1)
    )
    dtype = data.value.dtype
    identity = jnp.eye(m + group.family.volatile, dtype=dtype)[..., None, None, None]
    variance = jnp.asarray(sum(terms))
    if group.family.volatile:
        variance = identity * jnp.stack([variance[0, 0], own[-1, -1] + 0 * variance[0, 0]])
    variance, (standard, weights) = barrier(variance + LEAST_VARIANCE * identity), _rule(group)
    standard = standard.astype(dtype)
    if m == 1:
        sd = barrier(jnp.sqrt(cell_diagonal(variance)))
        offsets = sd[:, None] * standard[..., None, None, None]
    else:
        flat = variance.reshape(m, m, len(data.value), -1)
        axes = cross_product(invert_cells(flat)[1].swapaxes(0, 1), flat).reshape(variance.shape)
        offsets = inner(
            barrier(axes)[:, :, None], jnp.asarray(standard)[:, None, :, None, None, None]
        )
    predictor = barrier(barrier(linear_predictor(group, effects))[:, None] + offsets)
    return _Nodes(standard, weights, variance, predictor)


def least_squares(group: Group, effects: Effects) -> tuple[Local, Curvature]:
    """The likelihood that a continuous group would have, were it plain Gaussian with σ = 1."""
    trend = effects.random_effects[:-1] if group.family.volatile else effects.random_effects
    plain = replace(group, family=Gaussian())
    effects = effects._replace(random_effects=trend, parameters=jnp.zeros((1, trend.shape[1])))
    return evaluate(plain, effects), curvature(plain, effects)


def has_closed_form(family: Family) -> bool:
    """Whether it is Gaussian given each subject's σ."""
    return replace(family, volatile=False).conjugate


def mean_precision(cell: CellBelief) -> Float[Array, "R N"]:
    """E[1/σ²] of a volatile group."""
    return exp(2 * (cell.covariance[-1, -1] - jnp.maximum(cell.mean[-1], LEAST_LOG_SD)))


def _volatile_quadratic(
    group: Group, effects: Effects, covariance: Float[Array, "q q R N"]
) -> tuple[Local, Curvature]:
    """With s = log σ, a cell has the mean log likelihood -n E[s] - E[exp(-2s)] E[RSS]/2.

    Its curvature in s is far from constant. The average on the way to its peak is used, by
    Simpson's rule, so that a step neither creeps nor overshoots.
    """
    unit, gram = least_squares(group, effects)
    log_sd, count = effects.random_effects[-1], gram.effects[0, 0]
    weight = barrier(mean_precision(CellBelief(effects.random_effects, covariance)))
    doubt = total(inner(gram.effects, covariance[:-1, :-1])) / 2
    squares = barrier(2 * weight * (doubt - unit.log_kernel))
    slope = jnp.where(log_sd > LEAST_LOG_SD, squares - count, 0)
    bend = (squares + count + 4 * jnp.sqrt(squares * count)) / 3
    height = weight * unit.log_kernel - count * jnp.maximum(log_sd, LEAST_LOG_SD)
    height += bend * covariance[-1, -1] / 2
    own = jnp.pad(weight * gram.effects, ((0, 1), (0, 1), (0, 0), (0, 0))).at[-1, -1].set(bend)
    cross = jnp.pad(weight * gram.cross, ((0, 1), (0, 0), (0, 0), (0, 0)))
    score = jnp.concatenate([weight * unit.score, slope[None]])
    local = Local(height, score, weight * unit.varying_score)
    return barrier((local, Curvature(own, cross, weight * gram.varying)))


def quadratic(
    group: Group, effects: Effects, covariance: Float[Array, "q q R N"]
) -> tuple[Local, Curvature]:
    """The quadratic about these random effects that has the log likelihood's mean, mean gradient
    and mean curvature.

    Where it can, the curvature comes from the gradients by Stein's identity. It is then that of the
    quadrature itself, and a narrow bend cannot slip between the nodes. A continuous family keeps
    half of its positive stand-in at least, without which steps could diverge.
    """
    data, family = group.data, group.family
    assert isinstance(data, Chunks)
    if has_closed_form(family):
        return _volatile_quadratic(group, effects, covariance)
    nodes, own = _nodes(group, effects, covariance), spread(data, effects.parameters, effects)
    value, predictor = jnp.broadcast_to(data.value, nodes.predictor.shape[1:]), nodes.predictor
    log_kernel, pull_back = jax.vjp(
        lambda at: family.log_kernel(value, at, data.size, own), predictor
    )
    log_kernel, slopes = barrier((log_kernel, pull_back(jnp.ones_like(log_kernel))[0]))
    if family.n_predictors > 1:
        weights = nodes.mean(barrier(family.weights(value, predictor, data.size, own)))
    else:
        pulls = jnp.stack(
            [nodes.mean(-slope, z) for slope, z in zip(slopes, nodes.standard, strict=True)]
        )
        least: Array | float = 0.0
        if family.continuous:
            least = (
                nodes.mean(barrier(cell_diagonal(family.weights(value, predictor, data.size, own))))
                / 2
            )
        diagonal = jnp.maximum(pulls / jnp.sqrt(cell_diagonal(nodes.covariance)), least)
        weights = jnp.eye(len(diagonal), dtype=diagonal.dtype)[..., None, None, None] * diagonal
    weights = barrier(weights)
    height = nodes.mean(log_kernel) + total(inner(weights, nodes.covariance)) / 2
    return local_from(group, effects, height, nodes.mean(slopes)), curvature_from(
        group, effects, weights
    )


def _chunk_scores(
    group: Group, effects: Effects, covariance: Float[Array, "q q R N"]
) -> tuple[Scalar, Float[Array, "P R N"]]:
    data, family = group.data, group.family
    assert isinstance(data, Chunks)
    nodes, own = _nodes(group, effects, covariance), spread(data, effects.parameters, effects)
    value = jnp.broadcast_to(data.value, nodes.predictor.shape[1:])

    def terms(own: Array) -> tuple[Array, Array]:
        kernel = nodes.mean(barrier(family.log_kernel(value, nodes.predictor, data.size, own)))
        return family.log_normaliser(data.value, data.size, own), kernel

    (normaliser, _), slope = jax.linearize(terms, own)
    axes = jnp.eye(len(own), dtype=own.dtype)[..., None, None, None] + jnp.zeros_like(own)
    each = [normaliser, *(jnp.add(*slope(axis)) for axis in axes)]
    sums = jnp.stack([by_cell(data, part, effects) for part in each])
    return sums[0].sum(), sums[1:]


def family_scores(
    group: Group, effects: Effects, cell: CellBelief
) -> tuple[Scalar, Float[Array, "P R N"]]:
    """The normaliser, and each cell's mean gradient in the family's own parameters."""
    effects, data, parts = effects._replace(random_effects=cell.mean), group.data, []
    if isinstance(data, Chunks):
        parts.append(_chunk_scores(group, effects, cell.covariance))
    if sums := data.exact if isinstance(data, Chunks) else data:
        gaussian = replace(group, data=sums, family=Gaussian())
        doubt = total(inner(curvature(gaussian, effects).effects, cell.covariance))
        kernel = barrier(evaluate(gaussian, effects).log_kernel - doubt / 2)
        scores = (-2 * kernel - sums.n_measured)[None]
        parts.append((log_normaliser(gaussian, effects).sum(), scores))
    return jax.tree.map(lambda *terms: sum(terms), *parts)
