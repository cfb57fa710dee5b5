"""One partition into a given number of groups, on which several rules vote."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from scipy.cluster import hierarchy

from .clouds import Points, group_means, half_whitened, principal_components, subsample
from .discriminant import extend_labels
from .tied_mixture import fit_tied, seed_labels

Labels = Int[np.ndarray, " n"]
N_STEPS = 30
#: Few points have many local optima, and one that is not the best changes with their order. So
#: a rule has as many starts as make this many pairs of a point and a group, within these limits.
PAIRS, LEAST_SEEDS, MOST_SEEDS = 32_000, 16, 128
#: The rules vote on a sample of a larger cohort.
MOST_POINTS = 2000


def _count_seeds(points: Points, count: int) -> int:
    return min(max(PAIRS // (len(points) * count), LEAST_SEEDS), MOST_SEEDS)


def k_means(points: Points, count: int) -> Labels:
    """The best of several runs of Lloyd's algorithm, made side by side."""
    labels = seed_labels(np.random.default_rng(0), points.T, count, _count_seeds(points, count))
    for _ in range(N_STEPS):
        members = (labels[:, None] == np.arange(count)[:, None]).astype(float)
        means = members @ points / np.maximum(members.sum(-1, keepdims=True), 1)
        nearness = means @ points.T - (means**2).sum(-1, keepdims=True) / 2
        before, labels = labels, nearness.argmax(1)
        if (before == labels).all():
            break
    return labels[nearness.max(1).sum(1).argmax()]


def _tied_mixture(points: Points, count: int) -> Labels:
    rng, white = np.random.default_rng(0), principal_components(points)[0]
    half = _count_seeds(points, count) // 2
    starts = [seed_labels(rng, each.T, count, half) for each in (points, white)]
    fit = fit_tied(white.T[None], np.vstack(starts), count, N_STEPS)
    return fit.responsibility[fit.score.argmax()].argmax(0)


def merged_by_ward(points: Points, labels: Labels, count: int) -> Labels:
    """Join groups until so many are left, each time the two that lose the least variance."""
    half = half_whitened(points)
    while labels.max() >= count:
        means, sizes = group_means(half, labels), np.bincount(labels)
        first, second = np.triu_indices(len(sizes), 1)
        loss = ((means[first] - means[second]) ** 2).sum(1) / (1 / sizes[first] + 1 / sizes[second])
        joined = np.where(labels == second[loss.argmin()], first[loss.argmin()], labels)
        labels = np.unique(joined, return_inverse=True)[1]
    return labels


def ballots(points: Points, count: int) -> dict[str, Labels]:
    """Partitions by rules that go wrong in different ways.

    K-means likes round groups of one size, and Ward's linkage follows chains of neighbours. Drawing
    far points in stops a long tail from being a group. Only the mixture sees slanted groups.
    """
    half = half_whitened(points)
    radius = np.maximum(np.linalg.norm(half, axis=1, keepdims=True), 1e-12)
    return {
        "k-means": k_means(half, count),
        "robust k-means": k_means(half * np.minimum(np.median(radius) / radius, 1), count),
        "Ward": hierarchy.fcluster(hierarchy.linkage(half, "ward"), count, "maxclust") - 1,
        "mixture": _tied_mixture(points, count),
    }


def vote(partitions: Sequence[Labels], count: int) -> Labels:
    """K-means on the partitions' indicators, which keeps together those whom most keep together."""
    return k_means(np.hstack([np.eye(each.max() + 1)[each] for each in partitions]), count)


def consensus(points: Points, count: int, least: int, proposed: Labels | None = None) -> Labels:
    """The vote of the ``ballots`` and any ``proposed`` partition. It may have fewer groups.

    A rule abstains if it spends a group on fewer than ``least`` points. If all do, or all but one,
    the proposal stands.
    """
    given = np.zeros(len(points), int) if proposed is None else proposed
    sample = subsample(given, MOST_POINTS)
    if not np.ptp(points[sample], axis=0).any():
        return given
    cast = ballots(points[sample], count).values()
    valid = [each for each in cast if np.bincount(each, minlength=count).min() >= least]
    if len(valid) < 2:
        return given
    voted = np.unique(vote([given[sample], *valid], count), return_inverse=True)[1]
    return extend_labels(half_whitened(points), sample, voted)


def second_opinions(points: Points, count: int, least: int) -> tuple[Labels, Labels] | None:
    """The consensus with no proposal, and the mixture's ballot, which alone sees slanted groups.

    None if the consensus lacks a group of ``least`` points.
    """
    agreed = consensus(points, count, least)
    if np.bincount(agreed, minlength=count).min() < least:
        return None
    sample = subsample(agreed, MOST_POINTS)
    slanted = np.unique(_tied_mixture(points[sample], count), return_inverse=True)[1]
    return agreed, extend_labels(half_whitened(points), sample, slanted)
