"""Each family's own parameters: residual scales, dispersions, tails and cut points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import Group, Moments
from ..model.cells import Position, choose_features
from ..model.likelihood import evaluate, log_normaliser
from ..model.priors import Hyperparameters
from ..numerics.distributions import metropolis, redraw_gamma
from ..numerics.linalg import barrier
from ..numerics.noise import Noise

TARGET_ACCEPTANCE = 0.44
LONGEST_STEP = 4.0


class ParameterUpdate(NamedTuple):
    """The new position, each feature's likelihood there, and the acceptance probabilities."""

    at: Position
    normaliser: Float[Array, " R"]
    log_likelihood: Float[Array, " R"]
    acceptance: Float[Array, "P R"]


def update_family_parameters(
    noise: Noise,
    group: Group,
    at: Position,
    normaliser: Float[Array, " R"],
    hyper: Hyperparameters,
    step: Float[Array, "P R"],
) -> ParameterUpdate:
    """Update them, given ``log_normaliser`` where they stand.

    A Gaussian feature has 1/σ² ~ Gamma(a + n/2, b + RSS/2). Other parameters take a
    random-walk step each, on their unconstrained scale.
    """
    if isinstance(group.data, Moments):
        (shape, rate), count = hyper.residual_precision, group.data.n_measured.sum(-1)
        before = jnp.exp(-2 * at.effects.parameters[0])
        half_squares = barrier(-at.local.log_kernel.sum(-1) / before)
        precision = redraw_gamma(noise, before, shape + count / 2, rate + half_squares)
        effects = at.effects._replace(parameters=-jnp.log(precision)[None] / 2)
        local = jax.tree.map(lambda term: term * (precision / before)[:, None], at.local)
        at, normaliser = Position(effects, at.prior_mean, local), log_normaliser(group, effects)
        return ParameterUpdate(
            at, normaliser, normaliser - precision * half_squares, jnp.ones_like(step)
        )
    log_likelihood = at.local.log_kernel.sum(-1) + normaliser
    if len(step) == 0:
        return ParameterUpdate(at, normaliser, log_likelihood, step)

    def walk(carry: tuple[Array, ...], drawn: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (own, _, log_likelihood), (chosen, move, threshold) = carry, drawn
        new = at.effects._replace(parameters=own + chosen[:, None] * move)
        local, new_normaliser = evaluate(group, new), log_normaliser(group, new)
        proposed = local.log_kernel.sum(-1) + new_normaliser
        prior = group.family.log_prior(new.parameters, hyper) - group.family.log_prior(own, hyper)
        accept, probability = metropolis(threshold, (proposed - log_likelihood) + prior)
        pairs = zip((new.parameters, new_normaliser, proposed), carry, strict=True)
        return tuple(jnp.where(accept, *pair) for pair in pairs), (accept, probability, local)

    moves = LONGEST_STEP * step * noise.normal(step.shape)
    drawn = jnp.eye(len(step)), moves, noise.uniform(step.shape)
    first = at.effects.parameters, normaliser, log_likelihood
    (own, normaliser, log_likelihood), (accept, probability, local) = jax.lax.scan(
        walk, first, drawn
    )
    effects = at.effects._replace(parameters=own)
    if len(step) > 1:  # One more evaluation costs less than a gradient at every proposal.
        at = Position(effects, at.prior_mean, evaluate(group, effects))
    else:
        new = Position(effects, at.prior_mean, jax.tree.map(lambda each: each[0], local))
        at = choose_features(accept[0], new, at)
    return ParameterUpdate(at, normaliser, log_likelihood, probability)
