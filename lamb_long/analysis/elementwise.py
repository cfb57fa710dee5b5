"""A family's methods on NumPy arrays of any shape, compiled once a family and not once a shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..kernels.model.families import Family

BLOCK = 2**15

Values = Float[np.ndarray, "..."]
Predictor = Float[np.ndarray, "M ..."]
Parameters = Float[np.ndarray, "P ..."]


@partial(jax.jit, static_argnums=0)
def _mean(family: Family, _: Any, predictor: Array, own: Array) -> Array:
    return family.mean(predictor, own)


@partial(jax.jit, static_argnums=0)
def _log_density(
    family: Family, _: Any, predictor: Array, own: Array, y: Array, size: Array
) -> Array:
    kernel = family.log_kernel(y[0], predictor, size[0], own)
    return (kernel + family.log_normaliser(y[0], size[0], own))[None]


@partial(jax.jit, static_argnums=0)
def _sample(family: Family, seed: Any, predictor: Array, own: Array, size: Array) -> Array:
    return family.sample(jax.random.key(seed), predictor, size[0], own)[None]


def _spread(array: Predictor, shape: tuple[int, ...]) -> Predictor:
    new_axes = tuple(range(1, len(shape) + 2 - array.ndim))
    return np.broadcast_to(np.expand_dims(array, new_axes), (len(array), *shape))


def _in_blocks(
    function: Callable[..., Array], family: Family, *arrays: Predictor, first_seed: int = 0
) -> Float[np.ndarray, "k ..."]:
    """Broadcast the arrays after their first axes, and apply a function to equal blocks."""
    shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
    count = int(np.prod(shape))
    flat = [_spread(array, shape).reshape(len(array), count) for array in arrays]
    parts = []
    with jax.enable_x64(True):
        for first in range(0, count, BLOCK):
            chosen = np.arange(first, first + BLOCK).clip(max=count - 1)
            block = (array[:, chosen].astype(float) for array in flat)
            parts.append(np.asarray(function(family, first_seed + first, *block)))
    return np.concatenate(parts, axis=1)[:, :count].reshape(-1, *shape)


def mean(family: Family, predictor: Predictor, own: Parameters) -> Float[np.ndarray, "k ..."]:
    """The expected value at size 1, or each level's probability."""
    return _in_blocks(_mean, family, predictor, own)


def log_density(
    family: Family, y: Values, predictor: Predictor, size: Values, own: Parameters
) -> Values:
    """The log density of each measurement."""
    return _in_blocks(_log_density, family, predictor, own, y[None], size[None])[0]


def sample(
    family: Family, rng: np.random.Generator, predictor: Predictor, size: Values, own: Parameters
) -> Values:
    """Simulate measurements."""
    seed = int(rng.integers(2**62))
    return _in_blocks(_sample, family, predictor, own, size[None], first_seed=seed)[0]
