"""How alike two partitions are.

This equals scikit-learn's index. Importing that, and its checks of each call, cost more than the
rest of the stopping rule.
"""

import numpy as np
from numpy.typing import ArrayLike


def _pairs_together(labels: np.ndarray) -> int:
    sizes = np.unique(labels, return_counts=True)[1]
    return int(sizes @ (sizes - 1)) // 2


def adjusted_rand_score(first: ArrayLike, second: ArrayLike) -> float:
    """Hubert and Arabie's (1985) index: 1 for equal partitions, and 0 on average by chance."""
    rows, columns = (np.unique(np.asarray(x), return_inverse=True)[1] for x in (first, second))
    n = len(rows)
    cells = np.ravel_multi_index((rows, columns), (n, n))
    a, b, both = map(_pairs_together, (rows, columns, cells))
    if a == b == both:
        return 1.0
    pairs = n * (n - 1) // 2
    return 2 * (both * pairs - a * b) / ((a + b) * pairs - 2 * a * b)
