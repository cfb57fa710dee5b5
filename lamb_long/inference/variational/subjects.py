"""Draws of subjects' labels and factors from the approximation."""

import numpy as np
from jaxtyping import Array, Float, Int

from ...kernels.variational.mixture import Components
from ...kernels.variational.state import Subjects


def draw_labels(
    rng: np.random.Generator, probability: Float[Array, "N H"], count: int
) -> Int[np.ndarray, "count N"]:
    """Each subject's slot, so many times."""
    running, labels = probability.T.cumsum(0), np.zeros((count, len(probability)), np.uint8)
    points = rng.random(labels.shape) * running[-1]
    for edge in running[:-1]:
        labels += edge < points
    return labels


def draw_factors(
    rng: np.random.Generator,
    subjects: Subjects,
    parts: Components,
    labels: Int[np.ndarray, "count N"],
) -> Float[np.ndarray, "count N d"]:
    """The factors given those labels, from arrays that have the subjects first."""
    factors = rng.normal(size=(*labels.shape, parts.means.shape[1]))
    for slot in np.flatnonzero(parts.counts):
        there = labels == slot
        who, precision = np.flatnonzero(there.any(0)), parts.precisions[slot]
        white = np.linalg.inv(np.linalg.cholesky(subjects.information[who] + precision))
        linear = subjects.linear[who] + precision @ parts.means[slot]
        noise = factors[:, who]
        drawn = (noise.swapaxes(0, 1) + linear[:, None] @ white.mT) @ white
        factors[:, who] = np.where(there[:, who, None], drawn.swapaxes(0, 1), noise)
    return factors
