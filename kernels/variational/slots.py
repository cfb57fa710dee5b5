"""Work that is done for each slot of the mixture, most of which are empty."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..numerics.linalg import barrier
from ..numerics.target import for_cpu


def over_slots(
    action: Callable[..., tuple[Any, Any]], used: Bool[Array, " H"], *by_slot: Array
) -> tuple[Any, Any]:
    """The first results of ``action`` for every slot, stacked, and the sum of its second ones.

    A CPU takes one slot at a time, which stays in its cache, and leaves zeros for those that are
    not ``used``. Other devices take all at once. So an unused slot must add nothing to the sum, and
    its first result must be finite but have no effect.
    """
    if not for_cpu():
        stacked, terms = jax.vmap(action)(*by_slot)
        return stacked, jax.tree.map(lambda each: each.sum(0), terms)
    order = jnp.argsort(~used)

    def visit(turn: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        slot = order[turn]
        own, term = action(*(each[slot] for each in by_slot))
        stacked = jax.tree.map(lambda all_, new: all_.at[slot].set(new), so_far[0], barrier(own))
        return stacked, jax.tree.map(jnp.add, so_far[1], term)

    own, term = jax.eval_shape(action, *(each[0] for each in by_slot))
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(used), *leaf.shape)), own)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), term)
    return jax.lax.fori_loop(0, used.sum(), visit, (blank, nothing))
