"""Distinct ways to group the same subjects, such as by diet and by genotype."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..posterior import partition
from ..posterior.clustering import Clustering
from ..posterior.evidence import MOST_SUBJECTS
from ..posterior.fitted import Posterior
from ..posterior.modes import least_size
from ..posterior.partition import Labels
from ..posterior.settling import LEAST_DIVIDED, RIVAL_AGREEMENT, divided
from ..stats.agreement import adjusted_rand_score
from ..stats.clouds import group_means, half_whitened, subsample
from ..stats.consensus import consensus
from ..stats.discriminant import complete_labels
from .hierarchy import Tree

MOST_GROUPINGS, MOST_GROUPS = 5, 6
#: Groupings with an adjusted Rand index of this or more are versions of one.
SAME = 0.75
#: Added to the stability in ranking. A finer grouping says more, and has more ways to slip.
CREDIT_A_GROUP = 0.025
N_TRIALS = 20


def stability(posterior: Posterior, labels: Labels) -> float:
    """The mean ARI with which half of each group tells the other half, in one draw at a time."""
    sample, rng = subsample(labels, MOST_SUBJECTS), np.random.default_rng(0)
    labels, scores = labels[sample], []
    for points in posterior.gaps.space.draws(sample, N_TRIALS):
        order = np.lexsort((rng.random(len(labels)), labels))
        hidden = order[np.flatnonzero(np.diff(labels[order]) == 0)[rng.integers(2) :: 2]]
        known = labels.copy()
        known[hidden] = -1
        told = complete_labels(half_whitened(points), known, n_steps=5)
        scores.append(adjusted_rand_score(labels[hidden], told[hidden]))
    return float(np.mean(scores))


def _least(n_subjects: int) -> int:
    return max(least_size(n_subjects), 2)


def _candidates(posterior: Posterior, tree: Tree, first: Labels) -> Iterator[Labels]:
    """Cuts with and without the model's vote, its own partition, and ones that cross the first."""
    points, n = posterior.gaps.space.points, len(first)
    for count in range(2, min(MOST_GROUPS, n // _least(n)) + 1):
        yield tree.labels(count)
        yield consensus(points, count, _least(n))
    yield divided(posterior.gaps.partitions)
    within = points - group_means(points, first)[first]
    for count in (2, 3):
        yield consensus(within, count, _least(n))


def find_groupings(found: Clustering, tree: Tree) -> list[Labels]:
    """The reported clusters, the chains' rivals, then the most stable of the rest."""
    posterior, n = found.posterior, len(found.found)
    chosen = [found.found if found.found.any() else tree.labels(2)]

    def likeness(labels: Labels) -> float:
        return max(adjusted_rand_score(labels, other) for other in chosen)

    for k in np.flatnonzero(posterior.settling.rivals_of(found.found)):
        if likeness(posterior.settling.by_chain[k]) < SAME:
            chosen.append(posterior.settling.by_chain[k])
    unique = {
        each.tobytes(): each
        for each in map(partition.by_size, _candidates(posterior, tree, chosen[0]))
    }
    pool = [
        (labels, stability(posterior, labels) + CREDIT_A_GROUP * labels.max())
        for labels in unique.values()
        if labels.any() and np.bincount(labels).min() >= _least(n)
    ]
    for labels, _ in sorted(pool, key=lambda each: -each[1]):
        if likeness(labels) < SAME:
            chosen.append(labels)
    return chosen[:MOST_GROUPINGS]


def describe_groupings(posterior: Posterior, groupings: list[Labels]) -> pd.DataFrame:
    """A row for each. A chain counts for the grouping that is most like its own, if any is."""
    gaps, chains = posterior.gaps, np.zeros(len(groupings), int)
    for own in posterior.settling.by_chain if gaps.share_divided >= LEAST_DIVIDED else ():
        agreement = [adjusted_rand_score(own, labels) for labels in groupings]
        chains[np.argmax(agreement)] += max(agreement) >= RIVAL_AGREEMENT
    rows = [
        {
            "n_clusters": int(labels.max()) + 1,
            "sizes": np.bincount(labels).tolist(),
            "stability": stability(posterior, labels),
            "p_value": gaps.between(labels, gaps.nearest_pair(labels)).gap_p_value,
            "gap_probability": gaps.probability(labels),
        }
        for labels in groupings
    ]
    return pd.DataFrame(rows).assign(chains=chains)
