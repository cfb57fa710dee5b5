"""Whether there is more than one cluster, judged against what one population would give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from ..stats.agreement import adjusted_rand_score
from ..stats.clouds import group_means, half_whitened, subsample
from ..stats.consensus import consensus, second_opinions
from ..stats.discriminant import extend_labels
from ..stats.one_population import Comparison
from . import partition
from .draws import Draws
from .modes import Mixtures, find_modes, least_size
from .partition import LabelDraws, Labels
from .scores import Space

LEVEL = 0.05
#: The mixture's fit counts from this probability of a valley, with its p-value so multiplied.
LEAST_VALLEYS, MIXTURE_PENALTY = 1 / 3, 2
#: Below this p-value, a cohort is too doubtful to be called a continuum.
SUGGESTIVE = 0.2
#: A continuum takes this power to have seen two equal groups so many sds apart.
LEAST_POWER, TELLING_DISTANCE = 0.8, 4.0
#: From this probability of real gaps, the model's groups stand without a vote.
SURE_GAP = 0.9
#: Two partitions with an adjusted Rand index below this disagree.
LEAST_AGREEMENT = 0.8
#: Larger cohorts are tested on a sample.
MOST_SUBJECTS = 1000
MOST_DRAWS = 1000


@dataclass(frozen=True)
class Evidence:
    """The evidence for more than one cluster.

    Attributes
    ----------
    p_value
        How often one population of this size, dimension and shape would look as divided.
    verdict
        "separate" if that is 0.05 or less. "continuum" if it is above 0.2, the computation has
        settled, and the cohort is large enough to have shown a gap. Otherwise "undecided".
    """

    p_value: float
    verdict: str


def either_p_value(comparison: Comparison) -> float:
    """The p-value of a visible gap, or of the mixture's fit."""
    gap = comparison.gap_p_value
    if any(MIXTURE_PENALTY * bound >= gap for bound in comparison.mixture_bounds()):
        return gap
    return MIXTURE_PENALTY * comparison.mixture_p_value


class Gaps:
    """What a posterior says of gaps between its subjects. Each part is worked out on demand."""

    def __init__(self, draws: Draws, strictness: float) -> None:
        self._draws, self._strictness = draws, strictness
        self._comparisons: dict[bytes, Comparison] = {}

    @cached_property
    def space(self) -> Space:
        return Space(self._draws.snapshots)

    @cached_property
    def partitions(self) -> LabelDraws:
        """Sampled partitions into groups that valleys separate."""
        if self._draws.fused:
            sampled = self._draws.partitions()
            return partition.evenly(sampled.reshape(-1, sampled.shape[-1]), MOST_DRAWS)
        labels, means, precisions, coefficients, variances = (
            self._draws.snapshots[name].to_numpy()
            for name in ("labels", "means", "precisions", "coefficients", "effect_variance")
        )
        loadings = coefficients[..., -means.shape[-1] :]
        information = (loadings / variances[..., None]).mT @ loadings
        modes = find_modes(Mixtures.seen(labels, means, precisions, information), self._strictness)
        return np.take_along_axis(modes.cluster, labels, 1)

    def probability(self, labels: Labels) -> float:
        """The posterior probability that valleys separate all these groups. NaN for one."""
        if not labels.any():
            return np.nan
        return float(partition.leading(self.partitions, labels).all(1).mean())

    @cached_property
    def share_divided(self) -> float:
        """The posterior probability of any valley."""
        if self._draws.fused:
            return float((self._draws.posterior["n_clusters"] > 1).mean())
        return float(np.mean(partition.count_clusters(self.partitions) > 1))

    @cached_property
    def _sample(self) -> Int[np.ndarray, " n"]:
        return subsample(partition.by_size(self.partitions[-1]), MOST_SUBJECTS)

    def _compare(self, subjects: Int[np.ndarray, " n"]) -> Comparison:
        if (key := subjects.tobytes()) not in self._comparisons:
            points = self.space.unclustered(subjects)
            self._comparisons[key] = Comparison(points, least_size(len(subjects)))
        return self._comparisons[key]

    @property
    def comparison(self) -> Comparison:
        """The cohort against single populations."""
        return self._compare(self._sample)

    @cached_property
    def p_value(self) -> float:
        """That of a visible gap or, where many draws have a valley, that of the mixture's fit.

        Groups that differ in spread or slant may show no gap along any line. A mixture fits those
        better, but also a heavy tail, so that counts only where the model finds a valley too.
        """
        if self.share_divided > LEAST_VALLEYS:
            return either_p_value(self.comparison)
        return self.comparison.gap_p_value

    @property
    def separate(self) -> bool:
        return self.p_value <= LEVEL

    def sides(self) -> Labels:
        """Everyone's side of the clearest gap."""
        points, sides = half_whitened(self.space.points), self.comparison.sides.astype(int)
        return partition.by_size(extend_labels(points, self._sample, sides))

    def nearest_pair(self, labels: Labels) -> tuple[int, int]:
        """The two groups with the least distance between their means, in pooled sds."""
        sample = subsample(labels, 10 * MOST_SUBJECTS)
        points = self.space.points[sample]
        means = group_means(points, labels[sample])
        within = points - means[labels[sample]]
        first, second = np.triu_indices(len(means), 1)
        gaps = means[first] - means[second]
        nearest = (gaps @ np.linalg.pinv(within.T @ within) * gaps).sum(1).argmin()
        return int(first[nearest]), int(second[nearest])

    def between(self, labels: Labels, pair: tuple[int, int]) -> Comparison:
        """The members of two groups against single populations."""
        members = np.flatnonzero(np.isin(labels, pair))
        sides = labels[members] == pair[1]
        sample = subsample(sides.astype(int), MOST_SUBJECTS)
        return self._compare(members[sample]).between(sides[sample])

    def voted(self, proposed: Labels) -> Labels:
        """The consensus of a partition and other rules, unless that has a group of strays."""
        count = int(proposed.max()) + 1
        least = min(least_size(len(proposed)), int(np.bincount(proposed).min()))
        labels = partition.by_size(consensus(self.space.points, count, least, proposed))
        return labels if np.bincount(labels, minlength=count).min() >= least else proposed

    @cached_property
    def _second_opinions(self) -> tuple[Labels, Labels] | None:
        points = self.space.points
        return second_opinions(points, 2, max(least_size(len(points)), 2))

    def reviewed(self, labels: Labels) -> Labels:
        """The model's clusters, unless they are two that nothing else bears out.

        Without a gap, two components tend to be a tight core and a loose rest, and the line between
        them moves from seed to seed. The consensus of the other rules divides by location instead.
        """
        if labels.max() != 1 or self.probability(labels) >= SURE_GAP:
            return labels
        if (opinions := self._second_opinions) is None:
            return labels
        if any(adjusted_rand_score(labels, each) >= LEAST_AGREEMENT for each in opinions):
            return labels
        if self.between(labels, (0, 1)).gap_p_value <= LEVEL:
            return labels
        return partition.by_size(opinions[0])

    def evidence(self, settled: bool) -> Evidence:
        """The p-value with its verdict."""
        if self.separate:
            return Evidence(self.p_value, "separate")
        sure = settled and self.p_value > SUGGESTIVE and self.share_divided <= LEAST_VALLEYS
        sure = sure and self.comparison.power(TELLING_DISTANCE, LEVEL) >= LEAST_POWER
        return Evidence(self.p_value, "continuum" if sure else "undecided")
