"""Whether another seed would report the same: the verdict, the partition and the membership."""

from functools import cached_property
from itertools import combinations, islice

import numpy as np
from jaxtyping import Bool, Int

from ..stats.agreement import adjusted_rand_score
from . import partition
from .draws import Draws, by_subject
from .evidence import LEAST_AGREEMENT, LEAST_VALLEYS, LEVEL, Gaps, either_p_value
from .partition import Labels

#: Two partitions with an adjusted Rand index below this are different groupings.
RIVAL_AGREEMENT = 0.5
#: Draws with several clusters say where those lie only if they are this share of all.
LEAST_DIVIDED = 0.05
#: Two halves of the chains with an index below this disagree.
SETTLED_AGREEMENT = 0.85
MOST_DRAWS, MOST_HALVINGS = 400, 3
ByChain = Int[np.ndarray, "chains draws N"]


def divided(sampled: Int[np.ndarray, "*draws N"], count: int | None = None) -> Labels:
    """The partition of some draws, given that there are clusters. Zeros if too few have any."""
    sampled = sampled.reshape(-1, sampled.shape[-1])
    sizes = partition.count_clusters(sampled)
    if np.mean(sizes > 1) < LEAST_DIVIDED:
        return np.zeros(sampled.shape[1], int)
    return partition.point_estimate(sampled, count or max(partition.median_count(sizes), 2))


def _thinned(sampled: ByChain) -> ByChain:
    return np.stack([partition.evenly(chain, MOST_DRAWS) for chain in sampled])


def _halves(sampled: ByChain) -> list[tuple[ByChain, ByChain]]:
    """Ways to deal the chains into two sets. A single chain gives its early and late draws."""
    count, middle = len(sampled), sampled.shape[1] // 2
    if count == 1:
        return [(sampled[:, :middle], sampled[:, middle:])]
    firsts = (c for c in combinations(range(count), (count + 1) // 2) if c[0] == 0)
    return [(sampled[list(c)], np.delete(sampled, c, 0)) for c in islice(firsts, MOST_HALVINGS)]


class Settling:
    """What separate sets of the chains would each report."""

    def __init__(self, draws: Draws, gaps: Gaps, calibrated: bool) -> None:
        self._draws, self._gaps, self._calibrated = draws, gaps, calibrated

    @property
    def undivided(self) -> bool:
        """Whether the evidence makes one cluster of whatever the draws hold."""
        return self._calibrated and not self._gaps.separate

    @cached_property
    def _sampled(self) -> ByChain:
        return _thinned(self._draws.partitions())

    def _partition(self, sampled: Int[np.ndarray, "*draws N"]) -> Labels:
        sampled = partition.evenly(sampled.reshape(-1, sampled.shape[-1]), MOST_DRAWS)
        if self.undivided:
            return np.zeros(sampled.shape[1], int)
        if not self._draws.fused:
            return partition.point_estimate(sampled, None)
        if not self._calibrated:
            count = partition.median_count(partition.count_clusters(sampled))
            return partition.point_estimate(sampled, count)
        return self._gaps.reviewed(self._divided(sampled))

    def _divided(self, sampled: Int[np.ndarray, "*draws N"], count: int | None = None) -> Labels:
        labels = divided(sampled, count)
        return labels if labels.any() else self._gaps.sides()

    @cached_property
    def by_chain(self) -> list[Labels]:
        """Each chain's partition, into as many clusters as all give together, or two."""
        counts = self._draws.posterior["n_clusters"].to_numpy()
        count = max(partition.median_count(counts), 2)
        return [self._divided(chain, count) for chain in self._sampled]

    @cached_property
    def minority_partition(self) -> Labels | None:
        """That of the largest camp of rival chains, or of the few draws that have clusters."""
        if not self._draws.fused:
            return None
        camp = np.ones(self._draws.posterior.sizes["chain"], bool)
        if len(camp) > 1:
            chains = self.by_chain
            agreement = [sum(adjusted_rand_score(a, b) for b in chains) for a in chains]
            camp = ~self.rivals_of(chains[int(np.argmax(agreement))])
        if camp.all() and self._gaps.share_divided > 0.5:
            return None
        return self._divided(self._sampled[camp])

    def rivals_of(self, labels: Labels) -> Bool[np.ndarray, " chains"]:
        """The chains that have settled in another grouping. One that still wanders has not."""
        rival = np.zeros(self._draws.posterior.sizes["chain"], bool)
        for k, own in enumerate(self.by_chain if len(rival) > 1 and labels.any() else ()):
            if adjusted_rand_score(labels, own) < RIVAL_AGREEMENT:
                early, late = map(self._divided, _halves(self._sampled[[k]])[0])
                rival[k] = adjusted_rand_score(early, late) >= LEAST_AGREEMENT
        return rival

    @cached_property
    def _by_half(self) -> list[tuple[Labels, Labels]]:
        return [(self._partition(a), self._partition(b)) for a, b in _halves(self._sampled)]

    @property
    def agreement(self) -> float:
        """The mean ARI between two halves of the chains. Two whole runs would agree better."""
        return float(np.mean([adjusted_rand_score(*pair) for pair in self._by_half]))

    @cached_property
    def membership_shift(self) -> float:
        """How much of a subject's probability lies elsewhere in the other half, on average."""
        if self.undivided or (self._calibrated and self.minority_partition is not None):
            return 0.0  # Membership does not come from the components then.
        halves = _halves(_thinned(by_subject(self._draws.subject_draws, None)))[0]
        labels = self._by_half[0][0]
        first, second = (partition.membership(h.reshape(-1, len(labels)), labels) for h in halves)
        return float(np.abs(first - second).sum(1).mean() / 2)

    @cached_property
    def within_chains(self) -> float:
        """The mean ARI between a chain's early and late draws. Near 1, it is going nowhere."""
        pairs = (_halves(chain[None, ::2])[0] for chain in self._sampled)
        return float(np.mean([adjusted_rand_score(*map(self._partition, p)) for p in pairs]))

    def hangs_on_valleys(self, margin: float) -> bool:
        """Whether the clusters would change if so many more or fewer draws had a valley."""
        if not self._draws.fused:
            return False
        gaps = self._gaps
        if not self._calibrated:
            return abs(gaps.share_divided - 0.5) < margin
        near_least = abs(gaps.share_divided - LEAST_VALLEYS) < margin
        return near_least and either_p_value(gaps.comparison) <= LEVEL < gaps.comparison.gap_p_value
