"""The random effects, and their variances around the factor model."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import Group, Model, reciprocal
from ..model.cells import (
    Cells,
    Position,
    choose_cells,
    choose_features,
    effect_gradient,
    log_density,
)
from ..model.likelihood import evaluate
from ..model.priors import Hyperparameters
from ..numerics import langevin
from ..numerics.distributions import metropolis, redraw_gamma
from ..numerics.linalg import barrier, cell_diagonal, inner, matvec, total, vecmat
from ..numerics.noise import Noise


def _at(group: Group, at: Position, random_effects: Float[Array, "q R N"]) -> Position:
    effects = at.effects._replace(random_effects=barrier(random_effects))
    return Position(effects, at.prior_mean, evaluate(group, effects))


def update_random_effects(
    noise: Noise,
    group: Group,
    cells: Cells,
    at: Position,
    present: Float[Array, " N"],
    step: Float[Array, "#R #N"],
) -> tuple[Position, Float[Array, "#R #N"]]:
    """Update every cell's random effects, and give the acceptance probabilities."""
    before = effect_gradient(cells, at)
    newton = matvec(cells.covariance, before)
    jitter = vecmat(noise.normal(before.shape), cells.root) * present
    if group.family.conjugate:
        return _at(group, at, at.effects.random_effects + newton + jitter), jnp.ones_like(step)

    move = barrier(langevin.displacement(step, newton, jitter))
    new = _at(group, at, at.effects.random_effects + move)
    after = effect_gradient(cells, new)
    log_ratio = (log_density(cells, new) - log_density(cells, at)) + langevin.log_proposal_ratio(
        step,
        inner(move, before + after),
        inner(before, newton),
        inner(after, matvec(cells.covariance, after)),
    )
    accept, probability = metropolis(noise.uniform(log_ratio.shape), log_ratio)
    return choose_cells(accept, new, at), probability


def draw_effect_variance(noise: Noise, at: Position, model: Model) -> Position:
    """1/ω² ~ Gamma(a + N/2, b + Σ ε²/2), with ε the deviations from the factor model."""
    shape, rate = model.hyper.effect_precision
    conditional = shape + model.present.sum() / 2, rate + (at.deviation**2).sum(-1) / 2
    precision = redraw_gamma(noise, 1 / at.effects.effect_variance, *conditional)
    return at._replace(effects=at.effects._replace(effect_variance=1 / precision))


def _log_prior_ratio(
    new: Float[Array, "q R"], old: Float[Array, "q R"], hyper: Hyperparameters
) -> Float[Array, " R"]:
    """Of two values of ω."""
    shape, rate = hyper.effect_precision
    return total(-(2 * shape + 1) * jnp.log(new / old) - rate * (1 / new**2 - 1 / old**2))


def stretch_deviations(
    noise: Noise,
    group: Group,
    cells: Cells,
    at: Position,
    hyper: Hyperparameters,
    step: Float[Array, " R"],
) -> tuple[Position, Float[Array, " R"]]:
    """Update ω with ε/ω held fixed, and give the acceptance probabilities.

    ``draw_effect_variance`` mixes well when the data pin the deviations down and this move
    when they do not, so a sweep does both (Yu and Meng 2011).
    """
    sd = jnp.sqrt(at.effects.effect_variance)
    unit = at.deviation * (1 / sd)[..., None]
    diagonal = cell_diagonal(cells.curvature.effects)
    variance = 1 / (1 + (diagonal * unit**2).sum(-1))
    before = (at.local.score * unit).sum(-1)
    jitter = jnp.sqrt(variance) * noise.normal(sd.shape)
    move = barrier(langevin.displacement(step, variance * before, jitter))
    new = _at(group, at, at.effects.random_effects + move[..., None] * unit)
    new = new._replace(effects=new.effects._replace(effect_variance=(sd + move) ** 2))
    after = (new.local.score * unit).sum(-1)
    log_ratio = langevin.log_proposal_ratio(
        step, inner(move, before + after), inner(variance, before**2), inner(variance, after**2)
    )
    # A negative sd makes the prior NaN, which is a rejection.
    log_ratio += _log_prior_ratio(sd + move, sd, hyper)
    log_ratio += (new.local.log_kernel - at.local.log_kernel).sum(-1)
    accept, probability = metropolis(noise.uniform(log_ratio.shape), log_ratio)
    return choose_features(accept, new, at), probability


def stretch_predictor(
    noise: Noise,
    group: Group,
    cells: Cells,
    at: Position,
    prior_sd: Float[Array, "q R u"],
    hyper: Hyperparameters,
    step: Float[Array, " R"],
) -> Position:
    """Multiply a feature's random effects, their coefficients and ω by one factor.

    On the logit scale, subjects who never change fit as well when all of these are larger, and
    no one of them can grow alone. The proposal is a ``langevin`` step in the effects' ``length``
    under the curvature, √(Σ β·Gβ), and ``factor`` is the new length over the old. The ratio has
    the proposal, the likelihood, the priors of the coefficients and of ω, and the Jacobian.
    """
    effects = at.effects
    random, sd = effects.random_effects, jnp.sqrt(effects.effect_variance)
    length = jnp.sqrt(inner(random, matvec(cells.curvature.effects, random)).sum(-1))
    before = inner(at.local.score, random).sum(-1) / length
    move = langevin.displacement(step, before, noise.normal(length.shape))
    factor = barrier(1 + move / length)
    effects = effects._replace(
        random_effects=barrier(random * factor[:, None]),
        coefficients=effects.coefficients * factor[:, None],
        effect_variance=(sd * factor) ** 2,
    )
    new = Position(effects, at.prior_mean * factor[:, None], evaluate(group, effects))
    after = inner(new.local.score, random).sum(-1) / length

    squares = ((at.effects.coefficients * reciprocal(prior_sd)) ** 2).sum((0, 2))
    # The random effects' share of the Jacobian cancels against their prior's normaliser.
    dimension = (prior_sd > 0).sum((0, 2)) + len(sd) - 1
    log_ratio = (
        langevin.log_proposal_ratio(step, move * (before + after), before**2, after**2)
        + (new.local.log_kernel - at.local.log_kernel).sum(-1)
        + (1 - factor**2) * squares / 2
        + _log_prior_ratio(sd * factor, sd, hyper)
        + dimension * jnp.log(factor)
    )
    return choose_features(metropolis(noise.uniform(length.shape), log_ratio)[0], new, at)
