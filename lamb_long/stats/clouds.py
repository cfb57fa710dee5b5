"""Clouds of points in the coordinates that the clustering rules work in."""

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "n d"]
#: A principal component with less than this share of the first one's sd is rounding error.
LEAST_SPREAD = 1e-6
#: A sample has so many of each rare group.
LEAST_OF_EACH = 10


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


def group_means(points: Points, labels: Int[np.ndarray, " n"]) -> Float[np.ndarray, "K d"]:
    """The mean of each group, none of which may be empty."""
    members = np.eye(labels.max() + 1)[labels]
    return members.T @ points / members.sum(0)[:, None]


def subsample(labels: Int[np.ndarray, " N"], size: int) -> Int[np.ndarray, " n"]:
    """About so many subjects at random, and some of every group."""
    order = np.random.default_rng(0).permutation(len(labels))
    rare = [order[labels[order] == k][:LEAST_OF_EACH] for k in range(labels.max() + 1)]
    return np.unique(np.concatenate([order[:size], *rare]))
