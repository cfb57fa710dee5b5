"""Integrating the random effects out, one cell at a time.

With likelihood curvature G and prior variances Ω, a cell's random effects have conditional
covariance V = (G + Ω⁻¹)⁻¹, and their conditional mean moves by VΩ⁻¹δ when their prior mean moves
by δ. The information about the prior mean is J = Ω⁻¹ - Ω⁻¹VΩ⁻¹.

A block that carries the random effects along by VΩ⁻¹δ sees the likelihood with them integrated
out: exactly for Gaussian features, and nearly for the others. The shift is linear with a fixed V,
so its Jacobian is 1. This is what lets weakly measured effects mix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.linalg import Tree, barrier, cell_identity, inner, invert_cells, matvec, product
from .arrays import Group
from .likelihood import Local, evaluate
from .state import Curvature, Effects


class Cells(NamedTuple):
    """The Gaussian picture of every cell, valid until a variance changes."""

    curvature: Curvature
    prior_precision: Float[Array, "q R 1"]
    covariance: Float[Array, "q q R N"]
    root: Float[Array, "q q R N"]
    log_determinant: Float[Array, "R N"]  # of the covariance


class Position(NamedTuple):
    """A group's unknowns, with the two things about them that are costly to recompute."""

    effects: Effects
    prior_mean: Float[Array, "q R N"]
    local: Local

    @property
    def deviation(self) -> Float[Array, "q R N"]:
        return self.effects.random_effects - self.prior_mean


def mean_of(effects: Effects, regressors: Float[Array, "N u"]) -> Float[Array, "q R N"]:
    """The prior mean of every random effect."""
    return product(effects.coefficients, regressors.T)


def locate(group: Group, effects: Effects, regressors: Float[Array, "N u"]) -> Position:
    """Evaluate a group at these unknowns."""
    return Position(effects, mean_of(effects, regressors), evaluate(group, effects))


def collapse(curvature: Curvature, effect_variance: Float[Array, "q R"]) -> Cells:
    """Factorise every cell."""
    prior = 1 / effect_variance[..., None]
    covariance, root, log_determinant = invert_cells(
        curvature.effects + cell_identity(len(prior)) * prior
    )
    return Cells(curvature, prior, barrier(covariance), root, log_determinant)


def log_density(cells: Cells, at: Position) -> Float[Array, "R N"]:
    """The log density of a cell's data and random effects, up to terms in the variances."""
    return at.local.log_kernel - inner(at.deviation, cells.prior_precision * at.deviation) / 2


def effect_gradient(cells: Cells, at: Position) -> Float[Array, "q R N"]:
    """The gradient of ``log_density`` in the random effects."""
    return barrier(at.local.score - cells.prior_precision * at.deviation)


def newton_step(cells: Cells, at: Position) -> Float[Array, "q R N"]:
    """The way from the random effects to their conditional mean."""
    return matvec(cells.covariance, effect_gradient(cells, at))


def mean_gradient(cells: Cells, at: Position) -> Float[Array, "q R N"]:
    """The gradient of ``log_density`` in the prior mean, the random effects moving with it."""
    return barrier(cells.prior_precision * (at.deviation + newton_step(cells, at)))


def follow(
    group: Group, cells: Cells, at: Position, effects: Effects, prior_mean: Float[Array, "q R N"]
) -> Position:
    """Move to a new prior mean and time-varying effects, carrying the random effects along."""
    varying = (effects.varying_effects - at.effects.varying_effects)[..., None]
    push = cells.prior_precision * (prior_mean - at.prior_mean)
    shift = matvec(cells.covariance, barrier(push - matvec(cells.curvature.cross, varying)))
    effects = effects._replace(random_effects=barrier(at.effects.random_effects + shift))
    return Position(effects, prior_mean, evaluate(group, effects))


def _choose(accept: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)


def choose_cells(accept: Bool[Array, "#R #N"], new: Position, old: Position) -> Position:
    """Take the accepted cells from ``new``; all that is not per cell comes from ``old``."""
    random_effects = jnp.where(accept, new.effects.random_effects, old.effects.random_effects)
    return Position(
        old.effects._replace(random_effects=random_effects),
        *_choose(accept, new[1:], old[1:]),
    )


def choose_features(accept: Bool[Array, " R"], new: Position, old: Position) -> Position:
    """Take the accepted features from ``new``."""
    effects = Effects(
        *_choose(accept[:, None], new.effects[:2], old.effects[:2]),
        *_choose(accept, new.effects[2:], old.effects[2:]),
    )
    return Position(effects, *_choose(accept[:, None], new[1:], old[1:]))
