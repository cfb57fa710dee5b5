"""The search for clusters and factors in a fit of several assays.

The noise of a large assay hides all that a small one holds, and subjects who lack an assay pile up
at its mean. So each assay is searched alone, among those who have it. The others then borrow its
directions from a similar subject, and the assays are searched together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data import Panel
from ...runtime import threads
from .directions import Scores, find_strays, residuals, shared_directions, standardise, whiten
from .search import (
    LEAST_FACTORS,
    MOST_SUBJECTS,
    RIVAL_MARGIN,
    Candidate,
    Search,
    compare,
    count_affordable,
    discriminants,
    partitions,
    search,
)

#: An assay of fewer subjects is not searched alone.
LEAST_SUBJECTS = 10
#: A direction is new if the known ones leave this share of its variance.
LEAST_NEW = 0.5
#: The weight of what no assay's features share, which only fills the factors that are left over.
FAINT = 1e-3

Directions = Float[np.ndarray, "N k"]


class Block(NamedTuple):
    """The subjects who have an assay, and its columns of the scores."""

    subjects: Int[np.ndarray, " n"]
    columns: Int[np.ndarray, " q"]

    def of(self, scores: Scores) -> Float[np.ndarray, "n q"]:
        """Its part of the scores, standardised anew."""
        return standardise(scores[np.ix_(self.subjects, self.columns)])


class Joint(NamedTuple):
    """What was found, the number of factors that it needs, and scores to draw them from."""

    found: Search
    n_factors: int
    scores: Scores


def assay_blocks(panel: Panel, feature: Int[np.ndarray, " Q"]) -> list[Block]:
    """None for one table."""
    spans = (panel.schema.span(assay.name) for assay in panel.schema.assays)
    blocks = [
        Block(np.flatnonzero(has), np.flatnonzero((feature >= span.start) & (feature < span.stop)))
        for has, span in zip(panel.coverage(), spans, strict=True)
    ]
    return [block for block in blocks if len(blocks) > 1 and len(block.subjects) >= LEAST_SUBJECTS]


def strays_of_any(scores: Scores, blocks: Sequence[Block]) -> Bool[np.ndarray, " N"]:
    """The subjects who are strays in some assay."""
    strays = np.zeros(len(scores), bool)
    for block in blocks:
        strays[block.subjects] |= find_strays(block.of(scores))
    return strays


def _union(parts: Sequence[Directions]) -> Directions:
    """Orthogonal directions, with each part's that the earlier ones do not hold."""
    known = whiten(parts[0])
    for part in parts[1:]:
        left, values, _ = np.linalg.svd(residuals(whiten(part), known), full_matrices=False)
        new = values**2 > LEAST_NEW * len(part)
        known = np.hstack([known, left[:, new] * np.sqrt(len(part))])
    return known


def _donors(
    rng: np.random.Generator, block: Block, own: Directions, others: Directions
) -> Int[np.ndarray, " N"]:
    """Each subject's row of the block, or that of one whom the other assays make alike."""
    from sklearn.metrics import pairwise_distances_argmin  # Most fits need not import it.

    n = len(others)
    predicted = others @ np.linalg.lstsq(others[block.subjects], own)[0]
    predicted = np.c_[predicted, FAINT * rng.normal(size=n)]  # It breaks ties.
    some = rng.permutation(len(own))[:MOST_SUBJECTS]
    with threads.held(work=predicted.size * len(some)):
        donors = some[pairwise_distances_argmin(predicted, predicted[block.subjects[some]])]
    donors[block.subjects] = np.arange(len(own))
    return donors


def _filled(
    rng: np.random.Generator,
    scores: Scores,
    blocks: Sequence[Block],
    bases: Sequence[Directions],
) -> Scores:
    """The scores, in which absent subjects have what their directions imply, and noise."""
    whole = scores.copy()
    for block, basis in zip(blocks, bases, strict=True):
        if len(block.subjects) < len(scores):
            own = block.of(scores)
            part = basis @ np.linalg.lstsq(basis[block.subjects], own)[0]
            part += (own - part[block.subjects]).std(0) * rng.normal(size=part.shape)
            part[block.subjects] = own
            whole[:, block.columns] = standardise(part)
    return whole


def search_assays(
    rng: np.random.Generator,
    scores: Scores,
    blurred: Scores,
    feature: Int[np.ndarray, " Q"],
    most_clusters: int,
    blocks: Sequence[Block],
) -> Joint:
    """As ``search``. Whatever any assay's features share gets a factor, if it can be afforded."""
    n, alone, spread = len(scores), [], []
    for block in blocks:
        own, names = block.of(scores), feature[block.columns] - feature[block.columns].min()
        found = search(rng, own, block.of(blurred), names, most_clusters)
        shared = shared_directions(rng, own, names, own[:, :0])
        basis = _union([shared, discriminants(found.space, found.candidates[0].labels)])
        alone.append((found, shared, basis))
        spread.append(np.zeros((n, basis.shape[1])))
        spread[-1][block.subjects] = basis
    searches, bases = [], []
    for k, (block, (found, shared, basis)) in enumerate(zip(blocks, alone, strict=True)):
        others = np.hstack([np.ones((n, 1)), *spread[:k], *spread[k + 1 :]])
        donors = _donors(rng, block, basis, others)
        candidates = [Candidate(labels[donors], score) for labels, score in found.candidates]
        searches.append(Search(candidates, found.space[donors]))
        bases.append(shared[donors])

    scores, blurred = (_filled(rng, each, blocks, bases) for each in (scores, blurred))
    searches.append(search(rng, scores, blurred, feature, most_clusters))
    space = _union([np.hstack([each.space for each in searches[:-1]]), searches[-1].space])
    # Assays may each divide the subjects in their own way, but among many columns some do by luck.
    sure = [each for each in searches if each.candidates[0].score > RIVAL_MARGIN]
    divides = _union(
        [space[:, :0], *(discriminants(s.space, s.candidates[0].labels) for s in sure)]
    )
    sample = np.sort(rng.permutation(n)[:MOST_SUBJECTS])
    proposed = partitions(rng, divides, divides, sample, most_clusters)
    proposed += [c for each in searches for c in each.candidates if c.labels.any()]
    found = compare(space, proposed)

    between = discriminants(space, found.candidates[0].labels)
    known = _union([between, *bases, shared_directions(rng, scores, feature, between)])
    needed = min(known.shape[1], count_affordable(scores, between))
    focused = scores - (1 - FAINT) * residuals(scores, known)
    return Joint(found, min(max(needed, LEAST_FACTORS), scores.shape[1], n - 1), focused)
