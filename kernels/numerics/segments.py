"""Sums over runs of equal indices, and the gather that is their transpose.

A GPU's scatter adds in no fixed order, so that one seed could give different draws. Off the CPU,
the sums come from a scan. Each function is the other's derivative, so gradients have none either.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .target import for_cpu

Index = Int[Array, " C"]  # ascending


def _scan_sums(values: Float[Array, "*k C"], index: Index, count: int) -> Float[Array, "*k count"]:
    """Each run's last running total."""

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return right[0], right[1] + jnp.where(left[0] == right[0], left[1], 0)

    owners, runs = jnp.broadcast_to(index, values.shape), jnp.arange(count)
    running = jax.lax.associative_scan(add, (owners, values), axis=values.ndim - 1)[1]
    last = jnp.searchsorted(index, runs, side="right") - 1
    return jnp.where(index[last] == runs, running[..., last], 0)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def segment_sum(count: int, values: Float[Array, "*k C"], index: Index) -> Float[Array, "*k count"]:
    """The sum of the values at each index below ``count``."""
    if not for_cpu():
        return _scan_sums(values, index, count)
    empty = jnp.zeros((*values.shape[:-1], count))
    return empty.at[..., index].add(values, indices_are_sorted=True, mode="promise_in_bounds")


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def gather(count: int, values: Float[Array, "*k count"], index: Index) -> Float[Array, "*k C"]:
    """The value at each index."""
    return values.at[..., index].get(mode="promise_in_bounds")


segment_sum.defvjp(
    lambda count, values, index: (segment_sum(count, values, index), index),
    lambda count, index, slope: (gather(count, slope, index), None),
)
gather.defvjp(
    lambda count, values, index: (gather(count, values, index), index),
    lambda count, index, slope: (segment_sum(count, slope, index), None),
)
