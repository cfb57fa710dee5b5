"""The random numbers of one sweep, drawn a page at a time.

A sweep draws in some forty places. With a generator in each, they made up half of what XLA had to
compile. Pages are all alike, so it compiles one, and a draw is a slice that costs nothing.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .elementary import log, polynomial
from .linalg import barrier

PAGE = 4096
Shape = tuple[int, ...]


def _unit(bits: Array) -> Float[Array, "..."]:
    """Uniform on the open interval, so that its logarithm is finite."""
    from_one_to_two = bits >> 12 | np.float64(1).view(np.uint64)
    return jax.lax.bitcast_convert_type(from_one_to_two, jnp.float64) - (1 - 2.0**-53)


def uniform(key: PRNGKeyArray, shape: Shape) -> Float[Array, "..."]:
    """Uniform between 0 and 1, and never either."""
    return barrier(_unit(jax.random.bits(key, shape, jnp.uint64)))


def normal(key: PRNGKeyArray, shape: Shape) -> Float[Array, "..."]:
    """Standard normal, by Box and Muller's method.

    XLA does not vectorise float64 sines on CPU. Folded into half a turn, their Taylor series is
    exact to rounding and several times quicker.
    """
    size = math.prod(shape)
    radial, angular = (jax.random.bits(k, (-(-size // 2),), jnp.uint64) for k in _two(key))
    radius = barrier(jnp.sqrt(-2 * log(_unit(radial))))
    quarter_turn = jax.lax.broadcasted_iota(jnp.uint64, (2, len(radius)), 0) << 62
    angle = jnp.pi * (2 * jnp.abs(_unit(angular + quarter_turn) - 0.5) - 0.5)
    sine = angle * polynomial([(-1) ** k / math.factorial(2 * k + 1) for k in range(11)], angle**2)
    return barrier(radius * sine).ravel()[:size].reshape(shape)


def _two(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


class Noise:
    """Hands out each number once, while a function is traced.

    It remembers what it has drawn, so it must not be taken into a loop: give that a ``key``.
    """

    def __init__(self, key: PRNGKeyArray, page: int = PAGE) -> None:
        self._key, self._page, self._n_keys = key, page, 0
        self._open: dict[Callable, list[tuple[Array, int]]] = {normal: [], uniform: []}

    def key(self) -> PRNGKeyArray:
        """A key that nothing else uses."""
        self._n_keys += 1
        return barrier(jax.random.fold_in(self._key, self._n_keys))

    def normal(self, shape: Shape) -> Float[Array, "..."]:
        return self._take(normal, shape)

    def uniform(self, shape: Shape) -> Float[Array, "..."]:
        return self._take(uniform, shape)

    def _take(self, draw: Callable[[PRNGKeyArray, Shape], Array], shape: Shape) -> Array:
        size, pages = math.prod(shape), self._open[draw]
        if size > self._page:
            return draw(self.key(), shape)
        room = (k for k, (_, used) in enumerate(pages) if used + size <= self._page)
        if (index := next(room, len(pages))) == len(pages):
            pages.append((draw(self.key(), (self._page,)), 0))
        page, used = pages[index]
        pages[index] = page, used + size
        return jax.lax.slice(page, (used,), (used + size,)).reshape(shape)
