"""The likelihood of a subject's measurements, with its factors and random effects integrated out.

Laplace's method is close enough to tell clusters apart, as its error is much the same in each.
Between models it is not: a t's curvature is only a stand-in, and a few binary values
are far from normal. So each cell that is not Gaussian is corrected by the mean ratio of its
likelihood to the quadratic that stood for it. But for quadrature that is exact with one such
feature, or independent ones, and it is the first term of an expansion otherwise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..numerics.linalg import inner, invert_cells, matvec, vecmat
from .arrays import Group, Model
from .cells import Cells, Position
from .laplace import find_mode, for_each_cluster, look
from .likelihood import evaluate
from .state import Effects, loadings

#: Gauss-Hermite nodes a side, by the number of random effects. More effects take Sobol points.
GRID_SIDES = {1: 16, 2: 6, 3: 5}
#: The nodes are spread this much more than the normal picture, whose tails may be too light.
WIDENING = 1.3


def _nodes(q: int) -> tuple[Float[np.ndarray, "nodes q"], Float[np.ndarray, " nodes"]]:
    """Nodes and log weights that average over a standard normal."""
    if q in GRID_SIDES:
        axis, weights = np.polynomial.hermite_e.hermegauss(GRID_SIDES[q])
        grid = np.indices([len(axis)] * q).reshape(q, -1).T
        nodes, log_weights = axis[grid], np.log(weights)[grid].sum(1)
    else:
        half = scipy.stats.norm.ppf(
            scipy.stats.qmc.Sobol(q, seed=0).random_base2(int(np.log2(q)) + 4)
        )
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        nodes, log_weights = np.r_[half, -half], np.zeros(2 * len(half))
    log_weights += (nodes**2).sum(1) * (1 - WIDENING**2) / 2
    return WIDENING * nodes, log_weights - np.logaddexp.reduce(log_weights)


def _correction(
    group: Group, cells: Cells, at: Position, factor_root: Float[Array, "N d d"]
) -> Float[Array, "R N"]:
    """The log of that mean ratio, over each cell's random effects with the factors unknown."""
    pushes = cells.prior_precision * loadings(at.effects, factor_root.shape[-1])
    gain = jnp.einsum("jkrn,krd,ned->ejrn", cells.covariance, pushes, factor_root)
    covariance = cells.covariance + (gain[:, :, None] * gain[:, None]).sum(0)
    root = invert_cells(invert_cells(covariance)[0])[1]

    def add(total: Array, node: tuple) -> tuple[Array, None]:
        step = vecmat(node[0][:, None, None], root)
        moved = at.effects._replace(random_effects=at.effects.random_effects + step)
        slope = at.local.score - matvec(cells.curvature.effects, step) / 2
        ratio = evaluate(group, moved).log_kernel - at.local.log_kernel - inner(step, slope)
        return jnp.logaddexp(total, node[1] + ratio), None

    return jax.lax.scan(add, jnp.full_like(at.local.log_kernel, -jnp.inf), _nodes(len(root)))[0]


def _integrate(
    model: Model,
    effects: tuple[Effects, ...],
    mean: Float[Array, " d"],
    precision: Float[Array, "d d"],
) -> Float[Array, " N"]:
    modes, evidence = find_mode(model, effects, mean, precision)
    total, views = evidence.log_likelihood, look(model, effects, evidence.factors, modes)
    for group, (cells, at) in zip(model.groups, views, strict=True):
        total -= jnp.log(at.effects.effect_variance).sum() / 2
        if not group.family.conjugate:
            total += _correction(group, cells, at, evidence.root).sum(0)
    return total


def cluster_likelihood(
    model: Model,
    effects: tuple[Effects, ...],
    means: Float[Array, "S K d"],
    precisions: Float[Array, "S K d d"],
) -> Float[Array, "S K N"]:
    """Each subject's log likelihood in each cluster, less its families' normalisers."""
    return for_each_cluster(lambda *given: _integrate(model, *given), effects, means, precisions)
