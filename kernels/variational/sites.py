"""A normal stand-in, or *site*, for each cell's likelihood.

It has the likelihood's expected gradient and curvature under the cell's present belief (Khan and
Lin 2017). Given the sites, everything about a subject is normal within each component. A Gaussian
cell's site is its likelihood.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cells import Cells, Position, collapse, effect_gradient, log_density, mean_of
from ..likelihood import curvature, evaluate, log_normaliser
from ..linalg import Tree, cell_identity, cross_product, inner, invert_cells, matvec, store, total
from ..model import Group
from ..state import Curvature, Effects
from .state import CellBelief


class Site(NamedTuple):
    """With the random effects integrated out, a change δ in their prior mean from that at η = 0
    gives a cell the log likelihood ``height`` + ``gradient``·δ - δ·Jδ/2.
    """

    cells: Cells
    conditional_mean: Float[Array, "q R N"]  # of the random effects, at η = 0
    varying_score: Float[Array, "g R N"]  # there
    height: Float[Array, "R N"]
    gradient: Float[Array, "q R N"]
    information: Float[Array, "q q R N"]  # J


def _rule(q: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """Nodes and weights that give the mean of any cubic in q standard normals."""
    if q == 1:
        return np.sqrt(3) * np.array([[-1.0], [0], [1]]), np.array([1, 4, 1]) / 6
    return np.sqrt(q) * np.r_[np.eye(q), -np.eye(q)], np.full(2 * q, 0.5 / q)


def average(function: Callable[[Effects], Tree], effects: Effects, cell: CellBelief) -> Tree:
    """The mean of a function of each cell's random effects."""
    axes = store(cross_product(invert_cells(cell.covariance)[1].swapaxes(0, 1), cell.covariance))

    def add(sums: Tree, rule: tuple[Array, Array]) -> tuple[Tree, None]:
        node = store(cell.mean + inner(axes, rule[0][:, None, None, None]))
        values = function(effects._replace(random_effects=node))
        return jax.tree.map(lambda a, b: a + rule[1] * b, sums, values), None

    shapes = jax.eval_shape(function, effects._replace(random_effects=cell.mean))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
    return jax.lax.scan(add, zeros, _rule(len(axes)))[0]


def trace(left: Float[Array, "q q R N"], right: Float[Array, "q q R N"]) -> Float[Array, "R N"]:
    """tr(AB) in every cell, for symmetric matrices."""
    return total(inner(left, right))


def site(
    group: Group, effects: Effects, cell: CellBelief | None, regressors: Float[Array, "N u"]
) -> Site:
    """A group's sites. The regressors have zeros for the factors."""

    def derivatives(at: Effects) -> tuple[Any, Curvature]:
        return evaluate(group, at), curvature(group, at)

    prior_mean = mean_of(effects, regressors)
    effects = effects._replace(random_effects=prior_mean if cell is None else cell.mean)
    if cell is None:
        local, bend = derivatives(effects)
    else:
        local, bend = average(derivatives, effects, cell)
        spread = trace(bend.effects, cell.covariance)
        local = local._replace(log_kernel=local.log_kernel + spread / 2)
    cells, at = collapse(bend, effects.effect_variance), Position(effects, prior_mean, local)
    prior, slope = cells.prior_precision, effect_gradient(cells, at)
    step = store(matvec(cells.covariance, slope))
    volume = cells.log_determinant + total(jnp.log(prior))
    return Site(
        cells,
        effects.random_effects + step,
        local.varying_score - inner(bend.cross, step[:, None]),
        log_density(cells, at) + (inner(slope, step) + volume) / 2,
        store(prior * (at.deviation + step)),
        store(prior[:, None] * (cell_identity(len(prior)) - cells.covariance * prior)),
    )


def family_scores(
    group: Group, effects: Effects, cell: CellBelief
) -> tuple[Float[Array, " R"], Float[Array, "R N"], Float[Array, "P R N"]]:
    """Each feature's normaliser; each cell's expected log kernel, and gradient in the parameters."""
    effects = effects._replace(random_effects=cell.mean)
    if group.family.conjugate:
        spread = trace(curvature(group, effects).effects, cell.covariance)
        log_kernel = store(evaluate(group, effects).log_kernel - spread / 2)
        counts: Any = group.data
        return (
            log_normaliser(group, effects),
            log_kernel,
            (-2 * log_kernel - counts.n_measured)[None],
        )

    def with_slopes(function: Callable[[Effects], Array], at: Effects) -> tuple[Array, Array]:
        value, linear = jax.linearize(
            lambda own: function(at._replace(parameters=own)), at.parameters
        )
        axes = np.eye(len(at.parameters))[..., None] + np.zeros(at.parameters.shape)
        return value, jnp.stack([*map(linear, axes)]) if len(axes) else value[None][:0]

    def log_kernel_at(at: Effects) -> tuple[Array, Array]:
        return with_slopes(lambda at: evaluate(group, at).log_kernel, at)

    log_kernel, slopes = average(log_kernel_at, effects, cell)
    normaliser, rest = with_slopes(lambda at: log_normaliser(group, at, by_cell=True), effects)
    return normaliser.sum(-1), log_kernel, slopes + rest
