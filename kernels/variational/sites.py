"""A normal stand-in, or *site*, for each cell's likelihood.

It has the likelihood's expected gradient and curvature under the cell's present belief (Khan and
Lin 2017). Given the sites, everything about a subject is normal within each component. A Gaussian
cell's site is its likelihood.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import Group
from ..model.cells import Cells, Position, collapse, effect_gradient, log_density, mean_of
from ..model.likelihood import curvature, evaluate
from ..model.state import Effects
from ..numerics.linalg import barrier, cell_diagonal, cell_identity, inner, matvec, total
from .expectations import quadratic
from .state import CellBelief

#: On the scale of a logit or a log rate.
FURTHEST = 3.0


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


def _stiffening(
    effects: Effects, score: Float[Array, "q R N"], bend: Float[Array, "q q R N"]
) -> Float[Array, "q R N"]:
    """More curvature, where a steep and straight likelihood would put the site's peak far away."""
    enough = cell_diagonal(bend) + 1 / effects.effect_variance[..., None]
    return jnp.maximum(jnp.abs(score) / FURTHEST - enough, 0)


def site(
    group: Group, effects: Effects, cell: CellBelief | None, regressors: Float[Array, "N u"]
) -> Site:
    """A group's sites. The regressors have zeros for the factors."""
    prior_mean = mean_of(effects, regressors)
    effects = effects._replace(random_effects=prior_mean if cell is None else cell.mean)
    if cell is None:
        local, bend = evaluate(group, effects), curvature(group, effects)
    else:
        local, bend = quadratic(group, effects, cell.covariance)
    if cell is not None and not group.family.continuous:
        more = _stiffening(effects, local.score, bend.effects)
        bend = bend._replace(effects=bend.effects + cell_identity(len(more)) * more)
        spread = inner(more, cell_diagonal(cell.covariance))
        local = local._replace(log_kernel=local.log_kernel + spread / 2)
    cells, at = collapse(bend, effects.effect_variance), Position(effects, prior_mean, local)
    prior, slope = cells.prior_precision, effect_gradient(cells, at)
    step = barrier(matvec(cells.covariance, slope))
    volume = cells.log_determinant + total(jnp.log(prior))
    return Site(
        cells,
        effects.random_effects + step,
        local.varying_score - inner(bend.cross, step[:, None]),
        log_density(cells, at) + (inner(slope, step) + volume) / 2,
        barrier(prior * (at.deviation + step)),
        barrier(prior[:, None] * (cell_identity(len(prior)) - cells.covariance * prior)),
    )
