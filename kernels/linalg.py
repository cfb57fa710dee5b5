"""Linear algebra on very many very small matrices.

Cell matrices have their two short axes first. Sums over those axes are written out, which lets
XLA fuse them into one elementwise loop; its reductions over a leading axis are far slower.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Tree = TypeVar("Tree")

#: Up to this size, writing out the steps of a factorisation beats calling LAPACK on each matrix.
MOST_WRITTEN_OUT = 8


def store(arrays: Tree) -> Tree:
    """Compute these once. XLA would otherwise repeat their loop inside each of their readers."""
    return jax.lax.optimization_barrier(arrays)


def total(terms: Float[Array, "k *rest"]) -> Float[Array, "*rest"]:
    """Sum over a short leading axis."""
    if len(terms) == 0:
        return jnp.zeros(terms.shape[1:])
    return sum((terms[k] for k in range(1, len(terms))), terms[0])


def inner(left: Float[Array, "k ..."], right: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """Inner product over a short leading axis."""
    return total(left * right)


def matvec(matrix: Float[Array, "j k ..."], vector: Float[Array, "k ..."]) -> Float[Array, "j ..."]:
    """Matrix-vector product in every cell."""
    return inner(matrix.swapaxes(0, 1), vector[:, None])


def matmul(
    left: Float[Array, "j k ..."], right: Float[Array, "k l ..."]
) -> Float[Array, "j l ..."]:
    """Matrix product in every cell."""
    return inner(left.swapaxes(0, 1)[:, :, None], right[:, None])


def cell_identity(size: int) -> Float[Array, "size size 1 1"]:
    """The identity matrix, ready to broadcast over cells."""
    return jnp.eye(size)[:, :, None, None]


def whitener(precision: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse W of the lower Cholesky factor, so that W'W is the covariance."""
    lower = jnp.linalg.cholesky(precision, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape)
    return solve_triangular(lower, identity, lower=True)


def cell_whitener(precision: Float[Array, "n n *cells"]) -> Float[Array, "n n *cells"]:
    """``whitener`` with the batch axes last. Eliminating in [precision | I] leaves [L' | W]."""
    size, cells = len(precision), precision.shape[2:]
    if size > MOST_WRITTEN_OUT:
        return jnp.moveaxis(whitener(jnp.moveaxis(precision, (0, 1), (-2, -1))), (-2, -1), (0, 1))
    # Columns that are finished, or still those of I, are not carried.
    rest, rows = precision, []
    for done in range(size):
        left = size - done
        scale = store(jnp.sqrt(1 / rest[0, 0]))[None]
        row = jnp.concatenate([rest[0, 1:] * scale, scale])
        rows.append(jnp.concatenate([row[left - 1 :], jnp.zeros((left - 1, *cells))]))
        rest = jnp.concatenate([rest[1:, 1:], jnp.zeros((left - 1, 1, *cells))], axis=1)
        rest = store(rest - row[: left - 1, None] * row)
    return store(jnp.stack(rows))


def cell_gram(white: Float[Array, "n n *cells"]) -> Float[Array, "n n *cells"]:
    """W'W in every cell. Written out, a large one would hold n³ terms a cell in memory."""
    if len(white) > MOST_WRITTEN_OUT:
        return jnp.einsum("kj...,kl...->jl...", white, white)
    return matmul(white.swapaxes(0, 1), white)


def apply(matrix: Float[Array, "... j k"], vector: Float[Array, "... k"]) -> Float[Array, "... j"]:
    """Matrix-vector product with the batch axes first."""
    return (matrix * vector[..., None, :]).sum(-1)


def log_diagonal(triangle: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The log determinant of a triangular matrix."""
    return jnp.log(jnp.diagonal(triangle, axis1=-2, axis2=-1)).sum(-1)


def flat_outer(rows: Float[Array, "n k"]) -> Float[Array, "n k*k"]:
    """Each row's outer product with itself, flattened: weighted sums become one matmul."""
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def weighted_outer_sums(
    weights: Float[Array, "*batch n"], rows: Float[Array, "n k"]
) -> Float[Array, "*batch k k"]:
    """Σ weight · row row' for each set of weights, computing only one triangle."""
    size = rows.shape[1]
    first, second = np.tril_indices(size)
    place = np.zeros((size, size), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    columns = store(rows.T)  # XLA's product is slow on the layout that it would choose itself
    return store(store(weights) @ store(store(columns[first] * columns[second]).T))[..., place]


def invert_cells(
    precision: Float[Array, "q q R N"],
) -> tuple[Float[Array, "q q R N"], Float[Array, "q q R N"], Float[Array, "R N"]]:
    """Every cell's covariance V, a root S with SS' = V, and log |V|."""
    size = len(precision)
    if size == 1:
        return 1 / precision, jnp.sqrt(1 / precision), -jnp.log(precision[0, 0])
    if size == 2:
        identity = cell_identity(2)
        trace = precision[0, 0] + precision[1, 1]
        determinant = 1 / (precision[0, 0] * precision[1, 1] - precision[0, 1] ** 2)
        covariance = (trace * identity - precision) * determinant
        half = jnp.sqrt(determinant)
        root = (covariance + half * identity) * jnp.sqrt(1 / (trace * determinant + 2 * half))
        return covariance, root, jnp.log(determinant)
    white = cell_whitener(precision)
    log_determinant = 2 * total(jnp.log(jnp.stack([white[k, k] for k in range(size)])))
    return cell_gram(white), white.swapaxes(0, 1), log_determinant
