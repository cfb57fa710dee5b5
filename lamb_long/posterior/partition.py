"""One partition from many sampled ones, and each subject's place in it.

Binder's loss needs only sums of the similarity matrix over clusters. That matrix is AA'/S for
the sparse indicator A of every draw's clusters, so it is formed only for a small cohort.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..runtime import threads
from .modes import least_size

MOST_DRAWS = 1000
MOST_ENTRIES = 10_000_000
N_CANDIDATES = 24
#: Up to this many subjects, products with the similarity matrix are quicker than those with A.
MOST_DENSE = 700
ENTRIES_AT_ONCE = 250_000
#: At least so many candidates are refined, and more while that reads fewer entries than this.
LEAST_REFINED, REFINED_ENTRIES = 3, 1_000_000

Labels = Int[np.ndarray, " N"]
LabelDraws = Int[np.ndarray, "draws N"]


def evenly(draws: LabelDraws, most: int) -> LabelDraws:
    """At most so many draws, evenly spaced."""
    return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]


def _indicator(draws: LabelDraws) -> sparse.csr_array:
    """Subjects by (draw, slot)."""
    count, n = draws.shape
    width = int(draws.max()) + 1
    columns = (draws.T + width * np.arange(count, dtype=np.int32)).ravel()
    rows = np.arange(n + 1) * count
    return sparse.csr_array((np.ones(columns.size), columns, rows), shape=(n, count * width))


def _one_hot(labels: Labels, width: int) -> Float[np.ndarray, "N K"]:
    return np.eye(width)[labels]


def _chunks(draws: LabelDraws, least: int = 1) -> list[LabelDraws]:
    count = max(ENTRIES_AT_ONCE // max(draws.shape[1], 1), least)
    return [draws[first : first + count] for first in range(0, max(len(draws), 1), count)]


def _sizes(draws: LabelDraws, n_slots: int) -> Int[np.ndarray, "draws H"]:
    flat = (draws + n_slots * np.arange(len(draws))[:, None]).ravel()
    return np.bincount(flat, minlength=len(draws) * n_slots).reshape(-1, n_slots)


def slot_sizes(draws: LabelDraws, n_slots: int) -> Int[np.ndarray, "draws H"]:
    """The number of subjects in each slot of each draw."""
    return np.concatenate([_sizes(chunk, n_slots) for chunk in _chunks(draws)])


def _times_together(draws: LabelDraws) -> Float[np.ndarray, "N N"]:
    together = np.zeros((draws.shape[1],) * 2)
    for chunk in _chunks(draws, least=64):
        draw, slot = np.nonzero(_sizes(chunk, int(chunk.max()) + 1))
        members = (chunk[draw] == slot[:, None]).astype("f4")
        together += members.T @ members
    return together


def similarity(draws: LabelDraws) -> Float[np.ndarray, "N N"]:
    """The share of draws in which each pair of subjects is together."""
    with threads.held(work=draws.size * draws.shape[1]):
        together = _times_together(draws)
    together /= len(draws)
    return together


def _companions(draws: LabelDraws) -> Callable[[np.ndarray], Float[np.ndarray, "N K"]]:
    """From groups' indicators to how many of each a subject's cluster holds, over all draws."""
    if draws.shape[1] <= MOST_DENSE:
        return _times_together(draws).__matmul__
    indicator = _indicator(draws)
    return lambda members: indicator @ (indicator.T @ members)


def by_size(labels: Labels) -> Labels:
    """Renumber as 0..K-1 from the largest cluster down, ties by first member."""
    _, first, inverse, counts = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.lexsort((first, -counts)).argsort()[inverse]


def count_clusters(draws: LabelDraws) -> Int[np.ndarray, " draws"]:
    """The number of clusters in each draw."""
    return np.count_nonzero(slot_sizes(draws, int(draws.max(initial=0)) + 1), axis=1)


def median_count(counts: Int[np.ndarray, "..."]) -> int:
    """The most clusters of which there are, more probably than not, at least so many."""
    return int(np.quantile(counts, 0.5, method="lower"))


def point_estimate(draws: LabelDraws, count: int | None) -> Labels:
    """One partition: of joined components, with up to ``count`` clusters, or else Binder's own.

    Whether there are so many clusters is settled by then. So only the draws that have them are
    asked where they lie, and the undecided are not gathered into a cluster of strays.
    """
    if count is None:
        return binder_partition(draws)
    if count == 1:
        return np.zeros(draws.shape[1], int)
    sizes = count_clusters(draws)
    labels = binder_partition(draws[sizes >= min(count, sizes.max())], count)
    if np.bincount(labels).min() < least_size(len(labels)):
        return point_estimate(draws, int(labels.max()))
    return labels


def binder_partition(draws: LabelDraws, most: int | None = None) -> Labels:
    """The partition of least expected Binder loss with at most ``most`` clusters.

    That is by default their most probable number. Without a limit, Binder's loss gives each
    undecided subject a cluster of its own. The search starts from the best sampled partitions,
    and moves subjects and merges clusters.
    """
    draws = evenly(draws, min(MOST_DRAWS, max(MOST_ENTRIES // draws.shape[1], 100)))
    sizes = count_clusters(draws)
    most = most or int(np.bincount(sizes).argmax())
    companions = _companions(draws)
    latest: dict[bytes, tuple[np.ndarray, ...]] = {}

    def grouped(labels: Labels) -> tuple[Float[np.ndarray, "N K"], ...]:
        if (key := labels.tobytes()) not in latest:
            latest.clear()
            latest[key] = (members := _one_hot(labels, most)), companions(members)
        return latest[key]

    def loss(labels: Labels) -> float:
        members, together = grouped(labels)
        return (members.sum(0) ** 2).sum() - 2 * np.vdot(members, together) / len(draws)

    def refine(labels: Labels) -> Labels:
        before = loss(labels)
        while True:
            members, together = grouped(labels)
            # Half the change in loss from joining each cluster, the subject itself left out.
            cost = members.sum(0) - 2 * (together / len(draws)) + members
            gain = (cost * members).sum(1) - cost.min(1)
            movers = np.argsort(-gain)[: np.count_nonzero(gain > 1e-9)]
            while len(movers):
                moved = labels.copy()
                moved[movers] = cost.argmin(1)[movers]
                if (after := loss(moved)) < before:
                    break
                movers = movers[: len(movers) // 2]
            else:
                merging = np.triu(members.T @ cost, 1)
                if merging.min() > -1e-9:
                    return labels
                kept, gone = np.unravel_index(merging.argmin(), merging.shape)
                moved = np.where(labels == gone, kept, labels)
                after = loss(moved)
            labels, before = moved, after

    fitting = evenly(draws[sizes <= max(most, sizes.min())], N_CANDIDATES)
    candidates = (np.minimum(by_size(draw), most - 1) for draw in fitting)
    starts = sorted({labels.tobytes(): labels for labels in candidates}.values(), key=loss)
    count = max(LEAST_REFINED, REFINED_ENTRIES // draws.size)
    return by_size(min(map(refine, starts[:count]), key=loss))


def overlaps(
    draws: Int[np.ndarray, "*draws N"], labels: Labels, n_slots: int
) -> Int[np.ndarray, "*draws H K"]:
    """The number of subjects in each slot of a draw and each cluster of ``labels``."""
    k, chunks = int(labels.max()) + 1, _chunks(draws.reshape(-1, len(labels)))
    counts = [_sizes(chunk.astype(int) * k + labels, n_slots * k) for chunk in chunks]
    return np.concatenate(counts).reshape(*draws.shape[:-1], n_slots, k)


def _is_largest(overlap: Float[np.ndarray, "*draws H K"], axis: int) -> np.ndarray:
    places = np.arange(overlap.shape[axis]).reshape(-1, *[1] * (-1 - axis))
    return places == overlap.argmax(axis, keepdims=True)


def leading(draws: Int[np.ndarray, "*draws N"], labels: Labels) -> Bool[np.ndarray, "*draws K"]:
    """The groups that have most of their members in slots of which they are the largest part."""
    overlap = overlaps(draws, labels, int(draws.max()) + 1)
    return 2 * (overlap * _is_largest(overlap, -1)).sum(-2) > overlap.sum(-2)


def match_slots(
    draws: Int[np.ndarray, "*draws N"], labels: Labels, n_slots: int
) -> Float[np.ndarray, "*draws H K"]:
    """``divide`` for the slots of a draw and the clusters of ``labels``."""
    return divide(overlaps(draws, labels, n_slots))


def divide(overlap: Float[np.ndarray, "*draws H K"]) -> Float[np.ndarray, "*draws H K"]:
    """How each slot divides among the clusters that it overlaps. Empty slots get zeros.

    A slot stands for the clusters that have most of their members in it, in proportion if there
    are several. A slot that stands for none goes to the cluster it overlaps most.
    """
    weights = overlap * _is_largest(overlap, -2)
    weights = np.where(weights.any(-1, keepdims=True), weights, overlap * _is_largest(overlap, -1))
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)


def membership(draws: LabelDraws, labels: Labels) -> Float[np.ndarray, "N K"]:
    """The probability that each subject is in each cluster of ``labels``."""
    total = np.zeros((len(labels), labels.max() + 1))
    for chunk in _chunks(draws):
        indicator, n_slots = _indicator(chunk), int(chunk.max()) + 1
        total += indicator @ match_slots(chunk, labels, n_slots).reshape(-1, total.shape[1])
    return total / total.sum(1, keepdims=True)


def from_probabilities(
    probability: Float[np.ndarray, "N H"], cluster: Int[np.ndarray, "draws H"] | None
) -> Labels:
    """One partition, if all draws have the same slots and differ only in how those are joined.

    The slots are joined in the commonest of the ways that give the median number of clusters.
    """
    joined = np.arange(probability.shape[1])
    if cluster is not None:
        sizes = count_clusters(cluster)
        fitting = [by_size(draw) for draw in cluster[sizes == median_count(sizes)]]
        ways, counts = np.unique(fitting, axis=0, return_counts=True)
        joined = ways[counts.argmax()]
    chances = probability @ _one_hot(joined, int(joined.max()) + 1).astype(probability.dtype)
    sizes = np.bincount(chances.argmax(1), minlength=chances.shape[1])
    least = 1 if cluster is None else min(least_size(len(chances)), int(sizes.max()))
    return by_size(chances[:, sizes >= least].argmax(1))


def expected_membership(
    probability: Float[np.ndarray, "N H"], labels: Labels
) -> Float[np.ndarray, "N K"]:
    """``membership`` without sampling, from each subject's probability of each slot."""
    total = probability @ divide(np.stack([np.bincount(labels, each) for each in probability.T]))
    return total / total.sum(1, keepdims=True)
