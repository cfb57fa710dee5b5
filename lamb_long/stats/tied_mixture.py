"""Many small Gaussian mixtures with one covariance each, fitted at once by EM.

The start fits one to every random effect and dozens to each candidate subspace. One at a time,
as scikit-learn would fit them, their overhead outweighs sampling.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

#: Added to each covariance, as a share of the unit total: tied values cannot collapse it.
FLOOR = 1e-3


class TiedFit(NamedTuple):
    """Soft assignments, and the log-likelihood gain over one cluster less the BIC penalty."""

    responsibility: Float[np.ndarray, "batch K n"]
    score: Float[np.ndarray, " batch"]


def fit_tied(
    points: Float[np.ndarray, "#batch D n"],
    labels: Int[np.ndarray, "batch n"],
    n_clusters: int,
    n_steps: int,
) -> TiedFit:
    """Run EM from hard labels. The points have mean zero and identity covariance."""
    dimension, n = points.shape[1:]
    responsibility = (labels[:, None] == np.arange(n_clusters)[:, None]).astype(float)
    for _ in range(n_steps):
        counts = responsibility.sum(-1, keepdims=True) + 1e-9
        means = responsibility @ points.mT / counts
        covariance = (1 + FLOOR) * np.eye(dimension) - (counts * means).mT @ means / n
        precision = np.linalg.inv(covariance)
        pulls = means @ precision
        logits = pulls * points if dimension == 1 else pulls @ points
        logits += np.log(counts / n) - (pulls * means).sum(-1, keepdims=True) / 2
        top = logits.max(1, keepdims=True)
        logits -= top
        responsibility = np.exp(logits, out=logits)
        mass = responsibility.sum(1, keepdims=True)
        responsibility /= mass
    excess = np.trace(precision, axis1=1, axis2=2) + np.linalg.slogdet(covariance)[1] - dimension
    gain = (top + np.log(mass)).sum((1, 2)) - n * excess / 2
    return TiedFit(responsibility, gain - (n_clusters - 1) * (dimension + 1) * np.log(n) / 2)


def seed_labels(
    rng: np.random.Generator, points: Float[np.ndarray, "D n"], n_clusters: int, n_seeds: int
) -> Int[np.ndarray, "n_seeds n"]:
    """Several k-means++ seedings at once."""
    n = points.shape[1]
    nearest, labels = np.full((n_seeds, n), np.inf), np.zeros((n_seeds, n), int)
    chosen = rng.integers(n, size=n_seeds)
    for cluster in range(n_clusters):
        distance = ((points - points.T[chosen, :, None]) ** 2).sum(1)
        labels[distance < nearest] = cluster
        nearest = np.minimum(nearest, distance)
        chosen = (nearest / rng.exponential(size=nearest.shape)).argmax(1)
    return labels
