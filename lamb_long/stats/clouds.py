"""Clouds of points in the coordinates that the clustering rules work in."""

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "n d"]
#: A principal component with less than this share of the first one's sd is rounding error.
LEAST_SPREAD = 1e-6


def principal_components(
    points: Points,
) -> tuple[Float[np.ndarray, "n r"], Float[np.ndarray, " r"]]:
    """The components at unit variance, strongest first, and their sds."""
    centred = points - points.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(points))
    sds = np.sqrt(np.maximum(variances[::-1], 0))
    kept = sds > LEAST_SPREAD * sds[0]
    return centred @ axes[:, ::-1][:, kept] / sds[kept], sds[kept]


def half_whitened(points: Points) -> Float[np.ndarray, "n r"]:
    """Principal components with the square roots of their sds, at a mean variance of 1.

    As they are, one strong gradient hides every other direction. Whitened, the weakest count as
    much as the strongest, and in a small cohort those are mostly noise.
    """
    white, sds = principal_components(points)
    return white * np.sqrt(sds / sds.mean()) if len(sds) else white


def subsample(labels: Int[np.ndarray, " N"], size: int, least: int) -> Int[np.ndarray, " n"]:
    """About so many subjects at random, with at least ``least`` of each group that has them."""
    order = np.random.default_rng(0).permutation(len(labels))
    rare = [order[labels[order] == k][:least] for k in range(labels.max() + 1)]
    return np.unique(np.concatenate([order[:size], *rare]))
