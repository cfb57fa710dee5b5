"""Each family's own parameters: residual scales, dispersions, tails and cut points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .cells import Position
from .distributions import gamma, metropolis, normal
from .likelihood import evaluate, log_normaliser
from .model import Group, Moments
from .priors import Hyperparameters
from .state import Effects

TARGET_ACCEPTANCE = 0.44
LONGEST_STEP = 4.0


def update_family_parameters(
    key: PRNGKeyArray, group: Group, at: Position, hyper: Hyperparameters, step: Float[Array, "P R"]
) -> tuple[Effects, Float[Array, " R"], Float[Array, "P R"]]:
    """New effects, each feature's log likelihood there, and the acceptance probabilities.

    A Gaussian feature has 1/σ² ~ Gamma(a + n/2, b + RSS/2). Other parameters take a
    random-walk step each, on their unconstrained scale.
    """
    log_kernel = at.local.log_kernel.sum(-1)
    if isinstance(group.data, Moments):
        shape, rate = hyper.residual_precision
        half_squares = -log_kernel * jnp.exp(2 * at.effects.parameters[0])
        precision = gamma(key, shape + group.data.n_measured.sum(-1) / 2, rate + half_squares)
        effects = at.effects._replace(parameters=-jnp.log(precision)[None] / 2)
        log_likelihood = log_normaliser(group, effects).sum(-1) - precision * half_squares
        return effects, log_likelihood, jnp.ones_like(step)

    log_likelihood = log_kernel + log_normaliser(group, at.effects).sum(-1)
    if len(step) == 0:
        return at.effects, log_likelihood, step

    def walk(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        own, log_likelihood = carry
        noise_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        noise = normal(noise_key, log_likelihood.shape)
        new = at.effects._replace(parameters=own.at[index].add(LONGEST_STEP * step[index] * noise))
        proposed = (evaluate(group, new).log_kernel + log_normaliser(group, new)).sum(-1)
        prior = group.family.log_prior(new.parameters, hyper) - group.family.log_prior(own, hyper)
        accept, probability = metropolis(accept_key, (proposed - log_likelihood) + prior)
        own = jnp.where(accept, new.parameters, own)
        return (own, jnp.where(accept, proposed, log_likelihood)), probability

    (own, log_likelihood), probability = jax.lax.scan(
        walk, (at.effects.parameters, log_likelihood), jnp.arange(len(step))
    )
    return at.effects._replace(parameters=own), log_likelihood, probability
