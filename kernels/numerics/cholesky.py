"""Cholesky factors LL' of one middling matrix for each feature, and the two solves with them.

LAPACK takes the matrices one at a time, and spends longer on each call than on its arithmetic. So
small matrices are factorised all at once, and many larger ones in blocks of a few columns.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import lapack
from .linalg import barrier, cell_whitener, looped_whitener, matvec, vecmat

#: Blocks take longer to compile. They pay from so many entries and matrices, up to this size.
MANY_ENTRIES, MANY_MATRICES, LARGEST_IN_BLOCKS = 40_000, 48, 64
LARGEST_AT_ONCE, WIDEST_BLOCK = 24, 6

Vectors = Float[Array, "n R"]


class _Whole(NamedTuple):
    lower: Float[Array, "R n n"]

    def forward(self, vectors: Vectors) -> Vectors:
        """L⁻¹x."""
        return lapack.forward(self.lower, vectors.T[..., None])[..., 0].T

    def backward(self, vectors: Vectors) -> Vectors:
        """L'⁻¹x."""
        return lapack.backward(self.lower, vectors.T[..., None])[..., 0].T


class _Inverse(NamedTuple):
    white: Float[Array, "n n R"]

    def forward(self, vectors: Vectors) -> Vectors:
        return barrier(matvec(self.white, barrier(vectors)))

    def backward(self, vectors: Vectors) -> Vectors:
        return barrier(vecmat(barrier(vectors), self.white))


class _Blocks(NamedTuple):
    """For each block of columns: the inverse of its diagonal part, and the part below that."""

    columns: list[tuple[Float[Array, "k k R"], Float[Array, "rest k R"]]]

    def forward(self, vectors: Vectors) -> Vectors:
        solved = []
        for white, below in self.columns:
            solved.append(barrier(matvec(white, barrier(vectors[: len(white)]))))
            vectors = barrier(vectors[len(white) :] - matvec(below, solved[-1]))
        return barrier(jnp.concatenate(solved))

    def backward(self, vectors: Vectors) -> Vectors:
        solved = vectors[:0]
        for white, below in reversed(self.columns):
            own = vectors[-len(below) - len(white) :][: len(white)]
            own = barrier(vecmat(barrier(own - vecmat(solved, below)), white))
            solved = barrier(jnp.concatenate([own, solved]))
        return solved


def factorise(precision: Float[Array, "n n R"]) -> _Whole | _Inverse | _Blocks:
    """The factor, with its methods ``forward`` and ``backward``."""
    size, _, count = precision.shape
    if precision.size < MANY_ENTRIES and size <= LARGEST_AT_ONCE:
        return _Inverse(looped_whitener(precision))
    if precision.size < MANY_ENTRIES or size > LARGEST_IN_BLOCKS or count < MANY_MATRICES:
        return _Whole(lapack.cholesky(precision.transpose(2, 0, 1)))
    columns: list[tuple[Array, Array]] = []
    width = -(-size // -(-size // WIDEST_BLOCK))
    for first in range(0, size, width):
        block = precision[first:, first : first + width]
        for earlier in (below[-len(block) :] for _, below in columns):
            for k in range(width):
                block -= earlier[:, k, None] * earlier[:width, k]
        block = barrier(block)
        white = cell_whitener(block[:width])
        terms = [block[width:, k, None] * white[:, k] for k in range(len(white))]
        columns.append((white, barrier(sum(terms[1:], terms[0]))))
    return _Blocks(columns)
