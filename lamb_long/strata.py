"""Placing subjects in the groups of a cut, which need not follow the mixture's components."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Factors = Float[np.ndarray, "S n d"]


def moments(
    factors: Factors, labels: Int[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "S K d"], Float[np.ndarray, "S K d d"]]:
    """Each group's mean and covariance. A small group's is mostly the pooled one."""
    (n, d), groups = factors.shape[1:], range(labels.max() + 1)
    means = np.stack([factors[:, labels == k].mean(1, dtype=float) for k in groups], 1)
    offsets = (factors[:, labels == k] - means[:, k, None] for k in groups)
    scatters = np.stack([offset.mT @ offset for offset in offsets], 1)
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
        for s, points in enumerate(factors):
            white = (points - self.means[s, :, None]) @ self.roots[s]
            placed[s] = self.groups[(self.constants[s, :, None] - (white**2).sum(-1) / 2).argmax(0)]
        return placed
