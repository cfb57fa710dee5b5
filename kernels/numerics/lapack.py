"""Every call to LAPACK, which on a CPU is given one matrix at a time.

Given a batch, jaxlib 0.10 shares it out among XLA's threads and waits for them, on one of those
threads. Once all of them wait so, as with a chain on each, none ever wakes. A single matrix is
never shared out. Ruff refuses JAX's linear algebra in any other module. These functions
have no reverse-mode derivative on a CPU.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .target import for_cpu

Result = TypeVar("Result")
Matrices = Float[Array, "*batch n n"]


def _singly(function: Callable[..., Result]) -> Callable[..., Result]:
    """On a CPU, loop over the batch axes that the arguments share, and those of any ``vmap``."""

    @wraps(function)
    def call(*matrices: Array) -> Any:
        if not for_cpu():
            return function(*matrices)
        batch, single = matrices[0].shape[:-2], sequential_vmap(function)
        if not batch:
            return single(*matrices)
        flat = [each.reshape(math.prod(batch), *each.shape[-2:]) for each in matrices]
        results = jax.lax.map(lambda own: single(*own), flat)
        return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), results)

    return call


def _lower(matrix: Matrices) -> Matrices:
    return jnp.linalg.cholesky(matrix, symmetrize_input=False)


@_singly
def cholesky(matrix: Matrices) -> Matrices:
    """The lower Cholesky factor L."""
    return _lower(matrix)


@_singly
def forward(lower: Matrices, right: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    """L⁻¹X."""
    return solve_triangular(lower, right, lower=True)


@_singly
def backward(lower: Matrices, right: Float[Array, "*batch n k"]) -> Float[Array, "*batch n k"]:
    """L'⁻¹X."""
    return solve_triangular(lower, right, lower=True, trans="T")


@_singly
def whitener(precision: Matrices) -> Matrices:
    """The inverse W of the lower Cholesky factor, so that W'W is the covariance."""
    identity = jnp.broadcast_to(jnp.eye(precision.shape[-1]), precision.shape)
    return solve_triangular(_lower(precision), identity, lower=True)


@_singly
def log_determinant(matrix: Matrices) -> Float[Array, "*batch"]:
    """The log of the determinant's absolute value."""
    return jnp.linalg.slogdet(matrix)[1]
