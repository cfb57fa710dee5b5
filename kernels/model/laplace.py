"""Laplace's integral over a subject's factors and random effects, in one cluster.

It is exact when every feature is Gaussian.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.lapack import log_determinant, whitener
from ..numerics.linalg import Tree, apply, log_diagonal, matvec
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
    factors: Float[Array, "N d"]  # their conditional mode
    root: Float[Array, "N d d"]  # W, where W'W is their conditional covariance


def look(
    model: Model,
    effects: tuple[Effects, ...],
    factors: Float[Array, "N d"],
    modes: list[Float[Array, "q R N"]],
) -> list[tuple[Cells, Position]]:
    """Each group's Gaussian picture, at these factors and random effects."""
    design, views = model.regressors(factors), []
    for group, fixed, mode in zip(model.groups, effects, modes, strict=True):
        here = fixed._replace(random_effects=mode)
        cells = collapse(curvature(group, here), here.effect_variance)
        views.append((cells, restrict(group, cells, locate(group, here, design))))
    return views


def find_mode(
    model: Model,
    effects: tuple[Effects, ...],
    mean: Float[Array, " d"],
    precision: Float[Array, "d d"],
) -> tuple[list[Float[Array, "q R N"]], Evidence]:
    """Each group's random effects at their mode, and the evidence there."""
    n, d = len(model.baseline), len(mean)

    def newton(carry: tuple) -> tuple:
        count, _, factors, modes, _ = carry
        views = look(model, effects, factors, modes)
        information = jnp.asarray(sum(factor_information(*view, d) for view in views))
        white = whitener(information.transpose(2, 0, 1) + precision)
        pull = (mean - factors) @ precision
        distance = (pull * (mean - factors)).sum(-1)
        log_joint = log_diagonal(white) + (log_determinant(precision) - distance) / 2
        for cells, at in views:
            pull += project(at, mean_gradient(cells, at), d).T
            log_joint += (log_density(cells, at) + cells.log_determinant / 2).sum(0)
        change = apply(white.mT, apply(white, pull))
        steps = []
        for group, (cells, at) in zip(model.groups, views, strict=True):
            push = cells.prior_precision * (loadings(at.effects, d) @ change.T)
            steps.append(damp(group, newton_step(cells, at) + matvec(cells.covariance, push)))
        longest = jnp.stack([jnp.abs(step).max() for step in (change, *steps)]).max()
        modes = [mode + step for mode, step in zip(modes, steps, strict=True)]
        factors += change
        return count + 1, longest, factors, modes, Evidence(log_joint, factors, white)

    factors = jnp.broadcast_to(mean, (n, d))
    modes = [e.coefficients @ model.regressors(factors).T for e in effects]
    nothing = Evidence(jnp.zeros(n), factors, jnp.zeros((n, d, d)))
    first = (0, jnp.inf, factors, modes, nothing)
    return jax.lax.while_loop(
        lambda c: (c[0] < MOST_NEWTON_STEPS) & (c[1] > TOLERANCE), newton, first
    )[-2:]


def for_each_cluster(
    function: Callable[..., Tree],
    effects: tuple[Effects, ...],
    means: Float[Array, "S K d"],
    precisions: Float[Array, "S K d d"],
) -> Tree:
    def one_draw(draw: tuple[tuple[Effects, ...], Array, Array]) -> Tree:
        return jax.lax.map(lambda cluster: function(draw[0], *cluster), draw[1:])

    return jax.lax.map(one_draw, (effects, means, precisions))
