"""The random effects of a direct group that has censored values, by an exact draw.

Such a cell has one value y or none. With its random effect integrated out, y ~ N(μ, ω² + σ²), so a
censored y is drawn from that beyond its limit. Given y, the random effect is normal. The drawn
values are then dropped, and are no part of the state.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.arrays import Chunks, Group
from ..model.cells import Position
from ..model.likelihood import by_cell, evaluate, spread, to_chunks
from ..numerics.distributions import normal_below
from ..numerics.linalg import barrier
from ..numerics.noise import Noise


def draw_censored_effects(
    noise: Noise, group: Group, at: Position, present: Float[Array, " N"]
) -> Position:
    """Every cell's β, given its prior mean μ and what is known of its value."""
    data, effects = group.data, at.effects
    assert isinstance(data, Chunks)
    variance = effects.effect_variance + jnp.exp(2 * effects.parameters)
    sd = spread(data, jnp.sqrt(variance), effects)[0]
    room = data.size * (to_chunks(data, at.prior_mean)[0] - data.value) / sd
    drawn = data.value + data.size * sd * (room - normal_below(noise, room))
    value, measured = (by_cell(data, each, effects) for each in (drawn, jnp.ones_like(drawn)))
    if data.exact:
        value, measured = value + data.exact.basis_value[0], measured + data.exact.n_measured
    share = barrier(effects.effect_variance / variance)[..., None]
    before = jnp.sqrt(effects.effect_variance)[..., None]
    before, after = barrier((before, before * jnp.sqrt(1 - share)))
    jitter = jnp.where(measured > 0, after, before) * noise.normal(at.prior_mean.shape) * present
    random_effects = at.prior_mean + share * (value - measured * at.prior_mean) + jitter
    effects = effects._replace(random_effects=barrier(random_effects))
    return Position(effects, at.prior_mean, evaluate(group, effects))
