"""How well each cluster explains a new subject's measurements.

The subject's factors and random effects are integrated out by Laplace's method, which is exact
when every feature is Gaussian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.lapack import log_determinant, whitener
from ..numerics.linalg import apply, inner, log_diagonal, matvec
from .arrays import Model
from .cells import Cells, Position, collapse, locate, log_density, mean_gradient, newton_step
from .factors import factor_information, project
from .likelihood import curvature
from .mixed_model import damp, restrict
from .state import Effects, loadings

MOST_NEWTON_STEPS = 40
TOLERANCE = 1e-3


class Evidence(NamedTuple):
    """One cluster's account of every subject."""

    log_likelihood: Float[Array, " N"]  # up to a term that all clusters share
    distance: Float[Array, " N"]  # squared Mahalanobis distance of the fitted effects
    factors: Float[Array, "N d"]  # their conditional mode
    root: Float[Array, "N d d"]  # W, where W'W is their conditional covariance


def _evidence(
    model: Model,
    effects: tuple[Effects, ...],
    mean: Float[Array, " d"],
    precision: Float[Array, "d d"],
) -> Evidence:
    n, d = len(model.baseline), len(mean)

    def look(factors: Array, modes: list[Array]) -> tuple[list[tuple[Cells, Position]], Array]:
        design, views = model.regressors(factors), []
        for group, fixed, mode in zip(model.groups, effects, modes, strict=True):
            here = fixed._replace(random_effects=mode)
            cells = collapse(curvature(group, here), here.effect_variance)
            views.append((cells, restrict(group, cells, locate(group, here, design))))
        information = jnp.asarray(sum(factor_information(*view, d) for view in views))
        return views, whitener(information.transpose(2, 0, 1) + precision)

    def newton(carry: tuple) -> tuple:
        count, _, factors, modes, _ = carry
        views, white = look(factors, modes)
        pull = (mean - factors) @ precision
        distance = (pull * (mean - factors)).sum(-1)
        log_joint = log_diagonal(white) + (log_determinant(precision) - distance) / 2
        for cells, at in views:
            pull += project(at, mean_gradient(cells, at), d).T
            log_joint += (log_density(cells, at) + cells.log_determinant / 2).sum(0)
            distance += inner(at.deviation, cells.prior_precision * at.deviation).sum(0)
        change = apply(white.mT, apply(white, pull))
        steps = []
        for group, (cells, at) in zip(model.groups, views, strict=True):
            push = cells.prior_precision * (loadings(at.effects, d) @ change.T)
            steps.append(damp(group, newton_step(cells, at) + matvec(cells.covariance, push)))
        longest = jnp.stack([jnp.abs(step).max() for step in (change, *steps)]).max()
        modes = [mode + step for mode, step in zip(modes, steps, strict=True)]
        factors += change
        return count + 1, longest, factors, modes, Evidence(log_joint, distance, factors, white)

    factors = jnp.broadcast_to(mean, (n, d))
    modes = [e.coefficients @ model.regressors(factors).T for e in effects]
    nothing = Evidence(jnp.zeros(n), jnp.zeros(n), factors, jnp.zeros((n, d, d)))
    first = (0, jnp.inf, factors, modes, nothing)
    return jax.lax.while_loop(
        lambda c: (c[0] < MOST_NEWTON_STEPS) & (c[1] > TOLERANCE), newton, first
    )[-1]


def cluster_evidence(
    model: Model,
    effects: tuple[Effects, ...],
    means: Float[Array, "S K d"],
    precisions: Float[Array, "S K d d"],
) -> Evidence:
    """The evidence, with leading axes (S, K), under S draws of the parameters."""

    def one_draw(draw: tuple[tuple[Effects, ...], Array, Array]) -> Evidence:
        return jax.lax.map(lambda cluster: _evidence(model, draw[0], *cluster), draw[1:])

    return jax.lax.map(one_draw, (effects, means, precisions))
