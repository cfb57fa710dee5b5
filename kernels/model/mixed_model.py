"""One mixed model a feature, with no factors and no clusters: the basis of the start."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..numerics.linalg import cell_diagonal
from .arrays import Group, Model, fixed_prior_sd
from .cells import Cells, Position, collapse, locate, newton_step
from .likelihood import curvature, evaluate, log_normaliser
from .state import Effects

N_STEPS = 100
LEARNING_RATE = 0.25
LONGEST_NEWTON_STEP = 1.0


class MixedModel(NamedTuple):
    """A group's estimates. ``coefficients`` has no loadings; random effects are at their mode."""

    effects: Effects
    deviation: Float[Array, "q R N"]
    uncertainty: Float[Array, "q R N"]  # the conditional variance of each random effect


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


def _fit_group(group: Group, model: Model) -> MixedModel:
    """Adam on the Laplace approximation, with the modes following by Newton steps.

    The gradient is that of the expected complete log likelihood under each cell's Gaussian
    approximation, which for Gaussian features is the marginal likelihood's own.
    """
    (q, n_features, _), design, hyper = group.baseline_mask.shape, model.fixed_design, model.hyper
    free = fixed_prior_sd(group, hyper) > 0
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, N_STEPS), b1=0.7, b2=0.9)

    def assemble(unknowns: tuple[Array, ...], modes: Array) -> Effects:
        fixed, varying, log_sd, own = unknowns
        return Effects(modes, fixed * free, varying * group.varying_mask, jnp.exp(2 * log_sd), own)

    def loss(unknowns: tuple[Array, ...], modes: Array, cells: Cells) -> Array:
        effects = assemble(unknowns, modes)
        fit = evaluate(group, effects).log_kernel.sum(-1) + log_normaliser(group, effects)
        spread = (curvature(group, effects).effects * cells.covariance).sum()
        doubt = cell_diagonal(cells.covariance) * model.present
        squares = ((modes - effects.coefficients @ design.T) ** 2 + doubt).sum(-1)
        shape, rate = hyper.effect_precision
        variance = effects.effect_variance
        prior = (rate + squares / 2) / variance + (shape + model.present.sum() / 2) * jnp.log(
            variance
        )
        own = group.family.log_prior(effects.parameters, hyper)
        return spread / 2 + prior.sum() - fit.sum() - own.sum()

    def improve(effects: Effects) -> tuple[Position, Cells]:
        cells = collapse(curvature(group, effects), effects.effect_variance)
        at = restrict(group, cells, locate(group, effects, design))
        modes = effects.random_effects + damp(group, newton_step(cells, at))
        return at._replace(effects=effects._replace(random_effects=modes)), cells

    def step(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        unknowns, memory, previous = carry
        at, cells = improve(assemble(unknowns, previous.effects.random_effects))
        gradient = jax.grad(loss)(unknowns, at.effects.random_effects, cells)
        updates, memory = optimiser.update(gradient, memory)
        fitted = MixedModel(at.effects, at.deviation, cell_diagonal(cells.covariance))
        return optax.apply_updates(unknowns, updates), memory, fitted

    unknowns = (
        jnp.zeros(free.shape),
        jnp.zeros(group.varying_mask.shape),
        jnp.full((q, n_features), -0.5, float),
        jnp.full((group.family.n_parameters, n_features), -0.5, float),
    )
    zeros = jnp.zeros((q, n_features, len(design)))
    first = MixedModel(assemble(unknowns, zeros), zeros, zeros)
    return jax.lax.fori_loop(0, N_STEPS, step, (unknowns, optimiser.init(unknowns), first))[2]


def fit_mixed_models(model: Model) -> tuple[MixedModel, ...]:
    """Fit every feature on its own."""
    return tuple(_fit_group(group, model) for group in model.groups)
