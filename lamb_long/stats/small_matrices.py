"""Very many small matrices at once, for which a call to LAPACK each would be slow."""

import numpy as np
from jaxtyping import Float


def invert(matrices: Float[np.ndarray, "q q *batch"]) -> Float[np.ndarray, "q q *batch"]:
    """The inverses of positive definite matrices, by Gauss-Jordan elimination in place."""
    for k, row in enumerate(matrices):
        pivot = 1 / row[k]
        row[k] = 1
        row *= pivot
        for j, other in enumerate(matrices):
            if j != k:
                multiple, other[k] = other[k].copy(), 0
                other -= multiple * row
    return matrices


def forward(
    lower: Float[np.ndarray, "*batch d d"], right: Float[np.ndarray, "*batch d"]
) -> Float[np.ndarray, "*batch d"]:
    """L⁻¹x."""
    solved = np.array(np.broadcast_to(right, np.broadcast_shapes(right.shape, lower.shape[:-1])))
    for k in range(solved.shape[-1]):
        solved[..., k] -= np.einsum("...j,...j->...", lower[..., k, :k], solved[..., :k])
        solved[..., k] /= lower[..., k, k]
    return solved


def backward(
    lower: Float[np.ndarray, "*batch d d"], right: Float[np.ndarray, "*batch d"]
) -> Float[np.ndarray, "*batch d"]:
    """L'⁻¹x."""
    return forward(lower.mT[..., ::-1, ::-1], right[..., ::-1])[..., ::-1]
