"""One mixed model a feature, with no factors and no clusters: the basis of the start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..numerics.linalg import barrier, cell_diagonal
from .arrays import Group, Model, fixed_prior_sd
from .cells import Cells, Position, collapse, locate, newton_step
from .likelihood import curvature, evaluate, log_normaliser
from .state import Effects

N_STEPS = 100
LEARNING_RATE = 0.25
#: How much Adam keeps of its mean gradient and of its mean square, and what it adds to the root.
DECAYS, EPSILON = (0.7, 0.9), 1e-8
LONGEST_NEWTON_STEP = 1.0


class MixedModel(NamedTuple):
    """A group's estimates. ``coefficients`` has no loadings; random effects are at their mode."""

    effects: Effects
    deviation: Float[Array, "q R N"]
    uncertainty: Float[Array, "q R N"]  # the conditional variance of each random effect


_Carry = tuple[Array, Array, Array, tuple[MixedModel, ...]]


def damp(group: Group, step: Float[Array, "q R N"]) -> Float[Array, "q R N"]:
    """Shorten a Newton step that a flat likelihood would send too far."""
    if group.family.continuous and not group.family.volatile:
        return step
    return step / jnp.maximum(jnp.abs(step).max(0) / LONGEST_NEWTON_STEP, 1)


def restrict(group: Group, cells: Cells, at: Position) -> Position:
    """Aim a volatile cell's log σ at its mode with the trend integrated out, as REML does.

    At the joint mode the trend has used up tr(GV) degrees of freedom, and σ is too small.
    """
    if not group.family.volatile:
        return at
    used = (cells.curvature.effects * cells.covariance)[:-1, :-1].sum((0, 1))
    return at._replace(local=at.local._replace(score=at.local.score.at[-1].add(used)))


class _Unknowns(NamedTuple):
    fixed: Float[Array, "q R p+1"]
    varying: Float[Array, "g R"]
    log_sd: Float[Array, "q R"]
    own: Float[Array, "P R"]

    def effects(self, modes: Float[Array, "q R N"]) -> Effects:
        return Effects(modes, self.fixed, self.varying, jnp.exp(2 * self.log_sd), self.own)


def _first(group: Group) -> _Unknowns:
    q, n_features, p = group.baseline_mask.shape
    shapes = (q, n_features, p + 1), group.varying_mask.shape, (q, n_features)
    values = np.zeros(shapes[0]), np.zeros(shapes[1]), np.full(shapes[2], -0.5)
    own = np.full((group.family.n_parameters, n_features), -0.5)
    return _Unknowns._make(map(jnp.asarray, (*values, own)))


def _improve(model: Model, group: Group, effects: Effects) -> tuple[MixedModel, _Unknowns]:
    """A Newton step for the modes, and the gradient there of the others' negative log posterior.

    The gradient is that of the expected complete log likelihood under each cell's Gaussian
    approximation, which for Gaussian features is the marginal likelihood's own.
    """
    design, hyper, variance = model.fixed_design, model.hyper, effects.effect_variance
    cells = collapse(curvature(group, effects), variance)
    at = restrict(group, cells, locate(group, effects, design))
    modes = effects.random_effects + damp(group, newton_step(cells, at))
    effects, deviation = effects._replace(random_effects=modes), modes - at.prior_mean

    def loss(varying: Array, own: Array) -> Array:
        here = effects._replace(varying_effects=varying, parameters=own)
        fit = evaluate(group, here).log_kernel.sum() + log_normaliser(group, here).sum()
        spread = (curvature(group, here).effects * cells.covariance).sum()
        return spread / 2 - fit - group.family.log_prior(own, hyper).sum()

    varying, own = effects.varying_effects, effects.parameters
    if varying.size:
        varying, own = jax.grad(loss, (0, 1))(varying, own)
    elif own.size:
        own = jax.grad(loss, 1)(varying, own)
    (shape, rate), doubt = hyper.effect_precision, cell_diagonal(cells.covariance)
    squares = ((deviation**2 + doubt) * model.present).sum(-1)
    gradient = _Unknowns(
        -(deviation @ design) / variance[..., None] * (fixed_prior_sd(group, hyper) > 0),
        varying * group.varying_mask,
        2 * shape + model.present.sum() - (2 * rate + squares) / variance,
        own,
    )
    return MixedModel(effects, deviation, doubt), gradient


def _schedule() -> Float[np.ndarray, "steps 2"]:
    """Each step's falling rate and Adam's corrections: for the mean, and for the mean square."""
    done = np.arange(1, N_STEPS + 1)
    rate = LEARNING_RATE * (1 + np.cos(np.pi * (done - 1) / N_STEPS)) / 2
    return np.c_[rate / (1 - DECAYS[0] ** done), 1 / (1 - DECAYS[1] ** done)]


def fit_mixed_models(model: Model) -> tuple[MixedModel, ...]:
    """Fit every feature on its own, by Adam on the Laplace approximation.

    This runs for far less time than it compiles. So all unknowns are one vector, and Adam's loops
    are compiled once and not for each array of each group.
    """
    unknowns = [_first(group) for group in model.groups]
    first, unravel = ravel_pytree(unknowns)

    def step(carry: _Carry, schedule: Float[Array, " 2"]) -> tuple[_Carry, None]:
        point, mean, square, fits = carry
        pairs = zip(model.groups, unravel(point), fits, strict=True)
        found = [_improve(model, g, u.effects(fit.effects.random_effects)) for g, u, fit in pairs]
        gradient = barrier(ravel_pytree([each for _, each in found])[0])
        mean = DECAYS[0] * mean + (1 - DECAYS[0]) * gradient
        square = DECAYS[1] * square + (1 - DECAYS[1]) * gradient**2
        point -= schedule[0] * mean / (jnp.sqrt(schedule[1] * square) + EPSILON)
        return (point, mean, square, tuple(fit for fit, _ in found)), None

    def blank(own: _Unknowns) -> MixedModel:
        zeros = jnp.zeros((*own.log_sd.shape, len(model.present)))
        return MixedModel(own.effects(zeros), zeros, zeros)

    carry = first, 0 * first, 0 * first, tuple(map(blank, unknowns))
    return jax.lax.scan(step, carry, jnp.asarray(_schedule()))[0][-1]
