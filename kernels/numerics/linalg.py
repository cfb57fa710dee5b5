"""Linear algebra on very many very small matrices.

Cell matrices have their two short axes first. Sums over those axes are written out, which lets
XLA fuse them into one elementwise loop; its reductions over a leading axis are far slower.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .lapack import whitener

Tree = TypeVar("Tree")

#: Up to this size, factorising all matrices at once beats calling LAPACK on each.
MOST_WRITTEN_OUT = 16
#: Up to so many entries in all, that is done in a loop, which does more work but compiles sooner.
MOST_LOOPED = 20_000
#: Longer sums are left to XLA's reductions.
MOST_TERMS = 32
#: From this many multiplications, a product repays the compiling of loops that prepare for it.
LARGE_PRODUCT = 500_000


def barrier(arrays: Tree) -> Tree:
    """Compute these once. XLA would otherwise repeat their loop inside each of their readers."""
    return jax.lax.optimization_barrier(arrays)


def total(terms: Float[Array, "k *rest"]) -> Float[Array, "*rest"]:
    """Sum over a short leading axis."""
    if len(terms) == 0:
        return jnp.zeros(terms.shape[1:])
    return sum((terms[k] for k in range(1, len(terms))), terms[0])


def inner(left: Float[Array, "k ..."], right: Float[Array, "k ..."]) -> Float[Array, "..."]:
    """Inner product over a short leading axis."""
    if not 0 < len(left) <= MOST_TERMS:
        return (left * right).sum(0)
    return sum((left[k] * right[k] for k in range(1, len(left))), left[0] * right[0])


def matvec(matrix: Float[Array, "j k ..."], vector: Float[Array, "k ..."]) -> Float[Array, "j ..."]:
    """Matrix-vector product in every cell."""
    if not 0 < len(vector) <= MOST_TERMS:
        return (matrix * vector).sum(1)
    terms = [matrix[:, k] * vector[k] for k in range(len(vector))]
    return sum(terms[1:], terms[0])


def vecmat(vector: Float[Array, "j ..."], matrix: Float[Array, "j k ..."]) -> Float[Array, "k ..."]:
    """The same with the matrix transposed."""
    return inner(matrix, vector[:, None])


def cross_product(
    left: Float[Array, "k j ..."], right: Float[Array, "k l ..."]
) -> Float[Array, "j l ..."]:
    """A'B in every cell."""
    return inner(left[:, :, None], right[:, None])


def cell_identity(size: int) -> Float[Array, "size size 1 1"]:
    """The identity matrix, ready to broadcast over cells."""
    return jnp.eye(size)[:, :, None, None]


def cell_diagonal(matrix: Float[Array, "n n *cells"]) -> Float[Array, "n *cells"]:
    """The diagonal in every cell."""
    size = len(matrix)
    return matrix.reshape(size * size, *matrix.shape[2:])[:: size + 1]


def looped_whitener(precision: Float[Array, "n n *cells"]) -> Float[Array, "n n *cells"]:
    """``cell_whitener`` in a loop over the rows. Its compile time does not grow with them."""
    column = np.arange(len(precision)).reshape(-1, *[1] * (precision.ndim - 2))

    def eliminate(done: Array, matrix: Array) -> Array:
        own = jax.lax.dynamic_index_in_dim(matrix, done, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(own, done)
        row = barrier(jnp.where(column == done, 1, own) / jnp.sqrt(pivot))
        finished = jnp.where(column[:, None] < done, matrix, jnp.where(column <= done, row, 0))
        below = jnp.where(column == done, 0, matrix) - row[:, None] * row
        return jnp.where(column[:, None] > done, below, finished)

    return jax.lax.fori_loop(np.uint32(0), np.uint32(len(precision)), eliminate, precision)


def cell_whitener(precision: Float[Array, "n n *cells"]) -> Float[Array, "n n *cells"]:
    """``whitener`` with the batch axes last. Eliminating in [precision | I] leaves [L' | W]."""
    size, cells = len(precision), precision.shape[2:]
    if size > MOST_WRITTEN_OUT:
        return jnp.moveaxis(whitener(jnp.moveaxis(precision, (0, 1), (-2, -1))), (-2, -1), (0, 1))
    if precision.size <= MOST_LOOPED:
        return looped_whitener(precision)
    # A finished column of the precision makes room for that of W, and finished rows are dropped.
    column = np.arange(size).reshape(size, *[1] * len(cells))
    rest, rows = barrier(precision), []
    for done in range(size):
        row = barrier(
            jnp.where(column == done, 1, rest[0])
            / jnp.sqrt(jnp.broadcast_to(rest[0, done], rest.shape[1:]))
        )
        rows.append(jnp.where(column <= done, row, 0))
        below = rest[1:, done] * row[done]
        rest = barrier(jnp.where(column == done, 0, rest[1:]) - below[:, None] * row)
    return barrier(jnp.stack(rows))


def slot_whitener(precision: Float[Array, "H d d"]) -> Float[Array, "H d d"]:
    """``whitener`` for each slot of the mixture."""
    return cell_whitener(precision.transpose(1, 2, 0)).transpose(2, 0, 1)


def cell_gram(white: Float[Array, "n n *cells"]) -> Float[Array, "n n *cells"]:
    """W'W in every cell. Written out, a large one would hold n³ terms a cell in memory."""
    if len(white) > MOST_WRITTEN_OUT:
        return jnp.einsum("kj...,kl...->jl...", white, white)
    return cross_product(white, white)


def apply(matrix: Float[Array, "... j k"], vector: Float[Array, "... k"]) -> Float[Array, "... j"]:
    """Matrix-vector product with the batch axes first."""
    return (matrix * vector[..., None, :]).sum(-1)


def log_diagonal(triangle: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """The log determinant of a triangular matrix."""
    return jnp.log(jnp.diagonal(triangle, axis1=-2, axis2=-1)).sum(-1)


def flat_outer(rows: Float[Array, "n k"]) -> Float[Array, "n k*k"]:
    """Each row's outer product with itself, flattened: weighted sums become one matmul."""
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def product(left: Float[Array, "..."], right: Float[Array, "..."], axes: int = 1) -> Array:
    """``tensordot``, in the form that XLA runs best.

    Left to itself, it folds transposes into a large product, which is then slow, and reshapes into
    the loops that come before, which are then not vectorised.
    """
    outer = (*left.shape[: left.ndim - axes], *right.shape[axes:])
    shared = math.prod(right.shape[:axes])
    if math.prod(outer) * shared < LARGE_PRODUCT:
        return jnp.tensordot(left, right, axes)
    flat = barrier(barrier(left).reshape(-1, shared)) @ barrier(barrier(right).reshape(shared, -1))
    return barrier(flat.reshape(outer))


def pairs_of(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of one triangle, and each entry's place among those."""
    first, second = np.tril_indices(size)
    place = np.zeros((size, size), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return first, second, place


def triangle_of_squares(
    white: Float[Array, "n n *cells"], mean: Float[Array, "n *cells"]
) -> Float[Array, "pairs *cells"]:
    """W'W + mean mean' in the order of ``pairs_of``. Most terms are zeros of the triangle W."""
    if len(white) > MOST_WRITTEN_OUT:
        return (cell_gram(white) + mean[:, None] * mean)[pairs_of(len(white))[:2]]
    rows = (
        inner(white[j:, j, None], white[j:, : j + 1]) + mean[j] * mean[: j + 1]
        for j in range(len(white))
    )
    return jnp.concatenate(list(rows))


def outer_sums(
    weights: Float[Array, "*batch n"], rows: Float[Array, "n k"]
) -> Float[Array, "k k *batch"]:
    """Σ weight · row row' for each set of weights. A large product computes one triangle."""
    (n, size), columns, batch = rows.shape, barrier(rows.T), weights.shape[:-1]
    weights = weights.reshape(-1, n)
    if len(weights) < size:
        sums = product(columns[:, None] * weights, rows).swapaxes(1, 2)
    elif weights.size * size**2 < 2 * LARGE_PRODUCT:
        sums = barrier(columns[:, None] * columns) @ weights.T
    else:
        first, second, place = pairs_of(size)
        sums = barrier(product(weights, barrier(columns[first] * columns[second]).T).T)[place]
    return sums.reshape(size, size, *batch)


def invert_cells(
    precision: Float[Array, "q q R N"],
) -> tuple[Float[Array, "q q R N"], Float[Array, "q q R N"], Float[Array, "R N"]]:
    """Every cell's covariance V, a root W with W'W = V, and log |V|."""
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
    log_determinant = 2 * total(jnp.log(cell_diagonal(white)))
    return cell_gram(white), white, log_determinant
