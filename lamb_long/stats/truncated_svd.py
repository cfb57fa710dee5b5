"""The leading singular vectors by Halko, Martinsson and Tropp's (2011) randomised method.

The results are those of scikit-learn's ``randomized_svd``, which a fit would otherwise import for
this alone.
"""

import numpy as np
from jaxtyping import Float

N_POWERS, OVERSAMPLING = 6, 10


def count_multiplications(matrix: Float[np.ndarray, "n m"], count: int) -> int:
    """Those that ``leading_vectors`` makes in its products with the matrix."""
    return 2 * (N_POWERS + 1) * matrix.size * (count + OVERSAMPLING)


def leading_vectors(
    matrix: Float[np.ndarray, "n m"], count: int
) -> tuple[Float[np.ndarray, "n count"], Float[np.ndarray, " count"]]:
    """Left singular vectors, each with its largest entry positive, and their singular values."""
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    basis = np.random.RandomState(0).normal(size=(tall.shape[1], count + OVERSAMPLING))
    for _ in range(N_POWERS):  # Only the short side is made orthogonal, which costs little.
        basis = np.linalg.qr(tall.T @ (tall @ basis))[0]
    span = np.linalg.qr(tall @ basis)[0]
    left, values, right = np.linalg.svd(span.T @ tall, full_matrices=False)
    vectors = right[:count].T if wide else span @ left[:, :count]
    return vectors * np.sign(vectors[np.abs(vectors).argmax(0), np.arange(count)]), values[:count]
