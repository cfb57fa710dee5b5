"""Groups for everyone from the known groups of some."""

import numpy as np
from jaxtyping import Int
from scipy import special

from .clouds import Points

N_STEPS = 30


def complete_labels(
    points: Points, known: Int[np.ndarray, " n"], n_steps: int = N_STEPS
) -> Int[np.ndarray, " n"]:
    """Replace each -1 by a group, by EM for normals with one covariance.

    The known members weigh at least as much as the rest together, or the rest would pull the
    groups to whichever partition they prefer. The covariance starts as the identity, and keeps
    d + 2 subjects' worth of it.
    """
    d, told = points.shape[1], known >= 0
    given, identity = np.eye(known.max() + 1)[known[told]], np.eye(d)
    weights = np.where(told, max((~told).sum() / told.sum(), 1), 1)[:, None]
    chances, covariance = np.zeros((len(points), given.shape[1])), identity
    chances[told], scatter = given, points.T @ (weights * points) + (d + 2) * identity
    for step in range(n_steps):
        counts = (weights * chances).sum(0)
        means = (weights * chances).T @ points / counts[:, None]
        if step:
            covariance = (scatter - (counts * means.T) @ means) / (counts.sum() + d + 2)
        pulls = np.linalg.solve(covariance, means.T)
        logits = points @ pulls - (means * pulls.T).sum(1) / 2 + np.log(counts)
        chances = special.softmax(logits, axis=1)
        chances[told] = given
    return chances.argmax(1)


def extend_labels(
    points: Points, sample: Int[np.ndarray, " m"], labels: Int[np.ndarray, " m"]
) -> Int[np.ndarray, " n"]:
    """Everyone's labels, from those of a large random sample."""
    if len(sample) == len(points):
        return labels
    known = np.full(len(points), -1)
    known[sample] = labels
    return complete_labels(points, known, n_steps=3)
