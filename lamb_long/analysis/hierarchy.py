"""Partitions into any number of groups, and whether real gaps separate them.

The model proposes nested ones. Below the number that was found, the clusters that overlap most are
merged. Above it, a cluster is split where some draws have a valley in it, and otherwise where that
explains the most variance. Unless gaps surely separate a proposal's groups, other rules vote too.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..errors import InputError
from ..posterior import partition
from ..posterior.clustering import Choice, Clustering, Labels
from ..posterior.evidence import SURE_GAP
from ..posterior.fitted import Posterior
from ..posterior.modes import least_size
from ..posterior.strata import moments
from ..runtime import threads
from ..stats.consensus import merged_by_ward
from .estimates import check_count

MOST_GROUPS = 255
#: The table goes to this many groups, or to one more than were found or asked for.
LEAST_ROWS = 8
#: A proposal with more groups stands without a vote.
MOST_VOTED = 20
#: A valley decides where a cluster is split if this share of the draws have one in it.
LEAST_SUPPORT = 0.2
#: A slice holds this share of all subjects if it can, and not only the end of a long tail.
LEAST_SHARE = 0.05


class _Split(NamedTuple):
    """A way to split one group. The greatest comes first."""

    support: float
    gain: float
    leaving: Int[np.ndarray, " n"]


def check_n_clusters(count: object, n_subjects: int) -> int:
    """Insist on a number of groups that the subjects can fill."""
    count = check_count("n_clusters", count)
    if count > (most := min(n_subjects, MOST_GROUPS)):
        raise InputError(
            f"{n_subjects:,} subjects cannot be cut into {count:,} clusters. "
            f"Ask for at most {most}."
        )
    return count


def _slice(points: Float[np.ndarray, "n d"], least: int) -> Int[np.ndarray, " n"]:
    """Two-means, with the boundary moved if a side would have too few."""
    from sklearn.cluster import KMeans

    with threads.held():  # The import may only now have loaded OpenMP.
        means = KMeans(2, n_init=10, random_state=0).fit(points)
    least = min(least, len(points) // 2)
    first = np.clip((means.labels_ == 0).sum(), least, len(points) - least)
    height = points @ (means.cluster_centers_[1] - means.cluster_centers_[0])
    return (height.argsort(kind="stable").argsort() >= first).astype(int)


class Tree:
    """The partitions above and below a posterior's own clusters, made as they are asked for."""

    def __init__(self, posterior: Posterior, found: Labels) -> None:
        self._posterior, self._found = posterior, found
        self._levels = {int(found.max()) + 1: found}
        self._voted = dict(self._levels)
        self._splits: dict[bytes, _Split] = {}

    @property
    def _modes(self) -> Int[np.ndarray, "S N"]:
        return self._posterior.gaps.partitions

    @property
    def _space(self) -> Float[np.ndarray, "N d"]:
        return self._posterior.gaps.space.points

    def _merged(self, labels: Labels) -> Labels:
        means, covariances = moments(self._posterior.draws.snapshots["factors"].to_numpy(), labels)
        first, second = np.triu_indices(labels.max() + 1, 1)
        gap = (means[:, first] - means[:, second])[..., None]
        spread = covariances[:, first] + covariances[:, second]
        distance = np.log((gap * np.linalg.solve(spread, gap)).sum((2, 3)) + 1e-12).mean(0)
        # Strays lie far from everyone. Left to the last, they would outlast real clusters.
        strays = np.bincount(labels) < least_size(len(labels))
        nearest = np.where(
            strays[first] | strays[second] | ~strays.any(), distance, np.inf
        ).argmin()
        return np.where(labels == second[nearest], first[nearest], labels)

    def _split(self, members: Int[np.ndarray, " n"]) -> _Split:
        points = self._space[members]
        if len(members) == 1:
            return _Split(-1.0, 0.0, members)
        if not np.ptp(points, axis=0).any():
            return _Split(-0.5, 0.0, members[len(members) // 2 :])
        draws = self._modes[:, members]
        divided = draws[partition.count_clusters(draws) > 1]
        sides, support = np.zeros(len(members), int), 0.0
        if len(divided) >= LEAST_SUPPORT * len(draws):
            sides = partition.binder_partition(divided, 2)
            # Members who only wander into other groups' clusters are no valley within this one.
            everyone = np.full(len(self._found), 2)
            everyone[members] = sides
            support = self.gap_probability(partition.by_size(everyone)) if sides.any() else 0.0
        if support < LEAST_SUPPORT:
            n = len(self._found)
            least = max(least_size(n), int(LEAST_SHARE * n))
            # Groups too small to give two useful slices wait until no other is left.
            sides, support = _slice(points, least), 0.0 if len(points) >= 2 * least else -0.5
        gap = points[sides == 0].mean(0) - points[sides == 1].mean(0)
        return _Split(support, len(sides) * sides.var() * gap @ gap, members[sides == 1])

    def _splits_of(self, labels: Labels) -> Iterator[_Split]:
        for k in range(labels.max() + 1):
            members = np.flatnonzero(labels == k)
            if (key := members.tobytes()) not in self._splits:
                self._splits[key] = self._split(members)
            yield self._splits[key]

    def labels(self, count: int) -> Labels:
        """The partition into exactly so many groups, largest first."""
        if count not in self._voted:
            self._voted[count] = self._vote(self.nested(count), count)
        return self._voted[count]

    def _vote(self, proposed: Labels, count: int) -> Labels:
        if not (self._posterior.settings.calibrate and 1 < count <= MOST_VOTED):
            return proposed
        if self.gap_probability(proposed) >= SURE_GAP:
            return proposed
        if count <= self._found.max():
            # Merging by overlap leaves small, tight clusters to the last. That takes real gaps.
            proposed = partition.by_size(merged_by_ward(self._space, self._found, count))
        return self._posterior.gaps.voted(proposed)

    def nested(self, count: int) -> Labels:
        """The model's proposal."""
        while (least := min(self._levels)) > count:
            self._levels[least - 1] = partition.by_size(self._merged(self._levels[least]))
        while (most := max(self._levels)) < count:
            labels = self._levels[most].copy()
            labels[max(self._splits_of(labels), key=lambda split: split[:2]).leaving] = most
            self._levels[most + 1] = partition.by_size(labels)
        return self._levels[count]

    def gap_probability(self, labels: Labels) -> float:
        """The posterior probability that valleys separate all these groups. NaN for one."""
        return self._posterior.gaps.probability(labels)

    def variance_explained(self, labels: Labels) -> float:
        """The share of the variation that features have in common which lies between groups."""
        points = self._space - self._space.mean(0)
        sums = np.stack([np.bincount(labels, column) for column in points.T])
        return float((sums**2 / np.bincount(labels)).sum() / max((points**2).sum(), 1e-300))


def hierarchy(clustering: Clustering, tree: Tree) -> pd.DataFrame:
    """One row for each number of groups."""
    found, n = int(clustering.found.max()) + 1, len(clustering.found)
    most = min(max(LEAST_ROWS, found + 1, clustering.n_clusters + 1), n, MOST_GROUPS)
    rows = []
    for count in range(1, most + 1):
        labels = tree.labels(count)
        same = np.array_equal(labels, clustering.labels)
        cut = clustering if same else replace(clustering, choice=Choice("cut", labels))
        rows.append(
            {
                "sizes": np.bincount(labels).tolist(),
                "certainty": cut.membership[np.arange(n), labels].mean(),
                "variance_explained": tree.variance_explained(labels),
                "gap_probability": tree.gap_probability(labels),
                "found": count == found,
            }
        )
    return pd.DataFrame(rows, pd.RangeIndex(1, most + 1, name="n_clusters"))
