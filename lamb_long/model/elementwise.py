"""A family's methods on NumPy arrays of any shape, compiled once a family and not once a shape."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..kernels.model.families import Family

BLOCK = 2**15
N_HERMITE_NODES, N_SOBOL_NODES = 32, 128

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
def _log_normaliser(family: Family, _: Any, own: Array, y: Array, size: Array) -> Array:
    return family.log_normaliser(y[0], size[0], own)[None]


@partial(jax.jit, static_argnums=0)
def _sample(family: Family, seed: Any, predictor: Array, own: Array, size: Array) -> Array:
    return family.sample(jax.random.key(seed), predictor, size[0], own)[None]


@partial(jax.jit, static_argnums=0)
def _report(family: Family, own: Array) -> Array:
    return family.report(own)


def _spread(array: Predictor, shape: tuple[int, ...]) -> Predictor:
    new_axes = tuple(range(1, len(shape) + 2 - array.ndim))
    return np.broadcast_to(np.expand_dims(array, new_axes), (len(array), *shape))


def in_blocks(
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


@cache
def hermite_nodes(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Nodes and weights that average over a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


@cache
def normal_nodes(m: int) -> tuple[Float[np.ndarray, "m nodes"], Float[np.ndarray, " nodes"]]:
    """The same for a vector of m, by quasi-random points."""
    if m == 1:
        nodes, weights = hermite_nodes(N_HERMITE_NODES)
        return nodes[None], weights
    half = scipy.stats.norm.ppf(scipy.stats.qmc.Sobol(m, seed=0).random(N_SOBOL_NODES // 2)).T
    return np.c_[half, -half], np.full(N_SOBOL_NODES, 1 / N_SOBOL_NODES)


def mean(family: Family, predictor: Predictor, own: Parameters) -> Float[np.ndarray, "k ..."]:
    """The expected value at size 1, or each level's probability."""
    return in_blocks(_mean, family, predictor, own)


def average(
    family: Family, centre: Predictor, covariance: Float[np.ndarray, "... M M"], own: Parameters
) -> Float[np.ndarray, "k ..."]:
    """The expected value at size 1, or each level's probability, if the predictor is normal."""
    nodes, weights = normal_nodes(len(centre))
    predictor = centre[..., None] + np.moveaxis(np.linalg.cholesky(covariance) @ nodes, -2, 0)
    return mean(family, predictor, own[..., None]) @ weights


def report(family: Family, own: Parameters) -> Float[np.ndarray, "k ..."]:
    """The parameters on their natural scale, in the order of ``parameter_names``."""
    with jax.enable_x64(True):
        return np.asarray(_report(family, own))


def named_parameters(family: Family, own: Parameters) -> dict[str, Values]:
    """The same by name, fixed ones too. Those of one name are stacked."""
    reported = report(family, own)
    found = {name: np.asarray(value) for name, value in family.fixed_parameters.items()}
    for name in family.parameter_names:
        rows = reported[[other == name for other in family.parameter_names]]
        found[name] = rows[0] if len(rows) == 1 else rows
    return found


def log_density(
    family: Family, y: Values, predictor: Predictor, size: Values, own: Parameters
) -> Values:
    """The log density of each measurement."""
    return in_blocks(_log_density, family, predictor, own, y[None], size[None])[0]


def log_normaliser(family: Family, y: Values, size: Values, own: Parameters) -> Values:
    """The terms of that which do not involve the predictor."""
    return in_blocks(_log_normaliser, family, own, y[None], size[None])[0]


def sample(
    family: Family, rng: np.random.Generator, predictor: Predictor, size: Values, own: Parameters
) -> Values:
    """Simulate measurements."""
    seed = int(rng.integers(2**62))
    return in_blocks(_sample, family, predictor, own, size[None], first_seed=seed)[0]
