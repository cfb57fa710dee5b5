"""One partition from many sampled ones, and each subject's place in it.

Binder's loss needs only sums of the similarity matrix over clusters. That matrix is AA'/S for
the sparse indicator A of every draw's clusters, so it is never formed unless it is asked for.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from .modes import least_size

MOST_DRAWS = 1000
MOST_ENTRIES = 10_000_000
N_CANDIDATES = 24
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


def similarity(draws: LabelDraws) -> Float[np.ndarray, "N N"]:
    """The share of draws in which each pair of subjects is together."""
    together = np.zeros((draws.shape[1],) * 2)
    for chunk in np.array_split(draws, -(-len(draws) // 64)):
        members = np.concatenate([np.unique(row)[:, None] == row for row in chunk]).astype("f4")
        together += members.T @ members
    together /= len(draws)
    return together


def by_size(labels: Labels) -> Labels:
    """Renumber as 0..K-1 from the largest cluster down, ties by first member."""
    _, first, inverse, counts = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.lexsort((first, -counts)).argsort()[inverse]


def count_clusters(draws: LabelDraws) -> Int[np.ndarray, " draws"]:
    """The number of clusters in each draw."""
    return np.array([np.count_nonzero(np.bincount(row)) for row in draws])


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
    indicator = _indicator(draws)

    def loss(labels: Labels) -> float:
        members = _one_hot(labels, most)
        return (members.sum(0) ** 2).sum() - 2 * ((indicator.T @ members) ** 2).sum() / len(draws)

    def refine(labels: Labels) -> Labels:
        before = loss(labels)
        while True:
            members = _one_hot(labels, most)
            together = indicator @ (indicator.T @ members) / len(draws)
            # Half the change in loss from joining each cluster, the subject itself left out.
            cost = members.sum(0) - 2 * together + members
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


def overlaps(draw: Labels, labels: Labels, n_slots: int) -> Int[np.ndarray, "H K"]:
    """The number of subjects in each slot of one draw and each cluster of ``labels``."""
    k = int(labels.max()) + 1
    return np.bincount(draw.astype(int) * k + labels, minlength=n_slots * k).reshape(-1, k)


def leading(draw: Labels, labels: Labels) -> Bool[np.ndarray, " K"]:
    """The groups that have most of their members in slots of which they are the largest part."""
    overlap = overlaps(draw, labels, int(draw.max()) + 1)
    return 2 * np.bincount(overlap.argmax(1), overlap.max(1), len(overlap.T)) > overlap.sum(0)


def match_slots(draw: Labels, labels: Labels, n_slots: int) -> Float[np.ndarray, "H K"]:
    """``divide`` for the slots of one draw and the clusters of ``labels``."""
    return divide(overlaps(draw, labels, n_slots))


def divide(overlap: Float[np.ndarray, "H K"]) -> Float[np.ndarray, "H K"]:
    """How each slot divides among the clusters that it overlaps. Empty slots get zeros.

    A slot stands for the clusters that have most of their members in it, in proportion if there
    are several. A slot that stands for none goes to the cluster it overlaps most.
    """
    weights = overlap * (np.arange(len(overlap))[:, None] == overlap.argmax(0))
    spare = weights.sum(1) == 0
    weights[spare] = (overlap * (np.arange(len(overlap.T)) == overlap.argmax(1)[:, None]))[spare]
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


def membership(draws: LabelDraws, labels: Labels) -> Float[np.ndarray, "N K"]:
    """The probability that each subject is in each cluster of ``labels``."""
    n_slots = int(draws.max()) + 1
    total = np.zeros((len(labels), labels.max() + 1))
    for draw in draws:
        total += match_slots(draw, labels, n_slots)[draw]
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
