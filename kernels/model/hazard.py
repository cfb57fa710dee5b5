"""A time to an event, as counts in the pieces of follow-up."""

import jax.numpy as jnp

from .families import Parameters, Poisson, Values


class Hazard(Poisson):
    """y is 1 in the piece where the event fell, and ``size`` is the time at risk in a piece.

    The density of the event's time is the Poisson kernel alone, so a size may be zero.
    """

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        return jnp.zeros_like(y)
