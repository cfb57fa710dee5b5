"""Placing subjects in the groups of a cut, which need not follow the mixture's components."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Factors = Float[np.ndarray, "S n d"]
#: So many subjects' distances stay in the processor's cache.
AT_ONCE = 2048


def moments(
    factors: Factors, labels: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "S K d"], Float[np.ndarray, "S K d d"]]:
    """Each group's mean and covariance. A small group's is mostly the pooled one."""
    (count, n, d), groups = (
        factors.shape,
        [np.flatnonzero(labels == k) for k in range(labels.max() + 1)],
    )
    means, scatters = np.empty((count, len(groups), d)), np.empty((count, len(groups), d, d))
    for s, k in np.ndindex(count, len(groups)):
        points = factors[s].take(groups[k], 0).astype(float)
        means[s, k] = np.ones(len(points)) @ points / len(points)
        points -= means[s, k]
        scatters[s, k] = points.T @ points
    pooled = scatters.sum(1, keepdims=True) / n + 1e-6 * np.eye(d)
    return means, (scatters + (d + 2) * pooled) / (np.bincount(labels) + d + 2)[:, None, None]


class Rule(NamedTuple):
    """For each snapshot, the likeliest of several normals, each of which stands for a group.

    Factors have another orientation in every snapshot, so each has its own normals.
    """

    means: Float[np.ndarray, "S K d"]
    roots: Float[np.ndarray, "S K d d"]  # of the precisions
    constants: Float[np.ndarray, "S K"]
    groups: Int[np.ndarray, " K"]

    @classmethod
    def learn(
        cls, factors: Factors, pieces: Int[np.ndarray, " n"], labels: Int[np.ndarray, " n"]
    ) -> "Rule":
        """Fit a normal to each piece. Every piece lies within one group of ``labels``."""
        means, covariances = moments(factors, pieces)
        roots = np.linalg.cholesky(np.linalg.inv(covariances))
        constants = np.log(np.bincount(pieces)) + np.linalg.slogdet(roots)[1]
        return cls(means, roots, constants, labels[np.unique(pieces, return_index=True)[1]])

    def take(self, snapshots: Int[np.ndarray, " s"]) -> "Rule":
        """The rule for some of the snapshots."""
        return Rule(
            self.means[snapshots], self.roots[snapshots], self.constants[snapshots], self.groups
        )

    def __call__(self, factors: Factors) -> Int[np.ndarray, "S n"]:
        placed = np.empty(factors.shape[:2], np.uint8)
        for s, first in product(range(len(factors)), range(0, factors.shape[1], AT_ONCE)):
            white = self.roots[s].mT @ factors[s, first : first + AT_ONCE].T
            white -= self.roots[s].mT @ self.means[s, ..., None]
            logits = self.constants[s, :, None] - np.einsum("kdn,kdn->kn", white, white) / 2
            placed[s, first : first + AT_ONCE] = self.groups[logits.argmax(0)]
        return placed
