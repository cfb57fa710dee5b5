"""Candidate partitions and factors for the start, from the estimated random effects.

Each factor raises the price of a cluster, so there should be just enough of them: the directions
between the clusters, and the variation that features still share within clusters.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...stats.tied_mixture import fit_tied, seed_labels
from .directions import (
    MOST_COMPONENTS,
    Scores,
    components,
    correlated_columns,
    multimodal_columns,
    residuals,
    shared_components,
    shared_directions,
    sharpen,
    standardise,
    whiten,
)

MOST_SUBJECTS = 3000  # mixtures are searched on a subsample, then fitted to everyone
N_SEEDS = 8
PATIENCE = 2
LEAST_FACTORS = 2
#: Every component has a covariance of d²/2 entries to learn, so beyond this many, d grows as √N.
#: The weak factors that this drops belong to near-duplicate features, whose tails make clusters.
ALWAYS_AFFORDABLE = 8
EFFECTS_A_FACTOR = 4  # for the guess alone, which decides what is traced ahead and no result
LEAST_MEMBERS = 3  # for a cluster to earn a factor; fewer are outliers
#: Candidates within this many log units of the best are each given a chain.
RIVAL_MARGIN = 10.0


class Candidate(NamedTuple):
    """A partition with labels 0..K-1, and its score against one cluster."""

    labels: Int[np.ndarray, " N"]
    score: float


class Search(NamedTuple):
    """The plausible partitions, best first, and the space in which they were compared."""

    candidates: list[Candidate]
    space: Float[np.ndarray, "N D"]


def _compact(labels: Int[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
    """Number the clusters in order of appearance, so that equal partitions look equal."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]


def _mixtures(
    rng: np.random.Generator, points: Float[np.ndarray, "n D"], most: int
) -> list[Candidate]:
    """The best mixture of each size in one subspace, until more clusters stop helping."""
    found, best, misses = [], 0.0, 0
    white = whiten(points).T[None]
    if white.shape[1] == 0:
        return []
    for k in range(2, most + 1):
        fit = fit_tied(white, seed_labels(rng, points.T, k, N_SEEDS), k, n_steps=25)
        found.append(Candidate(fit.responsibility[fit.score.argmax()].argmax(0), fit.score.max()))
        misses = 0 if fit.score.max() > best else misses + 1
        best = max(best, fit.score.max())
        if misses > PATIENCE:
            break
    return found


def _extend(
    space: Float[np.ndarray, "N D"], sample: Int[np.ndarray, " n"], labels: Int[np.ndarray, " n"]
) -> Int[np.ndarray, " N"]:
    """Give everyone a label from the subsample's, by linear discriminant analysis."""
    if len(sample) == len(space):
        return labels
    members = np.unique(labels)[:, None] == labels
    means = members @ space[sample] / members.sum(1)[:, None]
    within = space[sample] - members.T @ means
    pulls = means @ np.linalg.pinv(within.T @ within / len(sample))
    return (space @ pulls.T - (pulls * means).sum(1) / 2 + np.log(members.mean(1))).argmax(1)


def search(
    rng: np.random.Generator,
    scores: Scores,
    blurred: Scores,
    feature: Int[np.ndarray, " Q"],
    most_clusters: int,
) -> Search:
    """Look for clusters in several subspaces, and compare what is found in their union.

    ``blurred`` is ``scores`` with the false modes that discrete or missing data cause removed.
    """
    n = len(scores)
    sample = np.sort(rng.permutation(n)[:MOST_SUBJECTS])
    shared = sharpen(scores, shared_components(rng, scores, feature))
    rest = residuals(scores, shared)
    modes = multimodal_columns(blurred[sample])
    pairs = correlated_columns(rest, feature)
    paired = (
        components(standardise(rest[:, pairs]), (len(pairs) + 1) // 2)[0]
        if len(pairs)
        else rest[:, :0]
    )
    # With many shared directions, clusters along a few of them are lost among the others.
    hidden = shared @ _unmix(rng, shared[sample])
    hidden = hidden[:, multimodal_columns(hidden[sample])] if hidden.size else hidden

    subspaces = [blurred[:, modes], blurred[:, modes[:3]], paired, paired[:, :2], hidden]
    subspaces += [shared[:, :k] for k in sorted({1, 2, 4, shared.shape[1]}) if k <= shared.shape[1]]
    space = whiten(np.hstack([blurred[:, modes], paired, shared]))[:, : max(n // 3, 1)]
    distinct = {points.tobytes(): points for points in subspaces}.values()
    found = [c for own in distinct for c in partitions(rng, own, space, sample, most_clusters)]
    return compare(space, found)


def partitions(
    rng: np.random.Generator,
    points: Float[np.ndarray, "N k"],
    space: Float[np.ndarray, "N D"],
    sample: Int[np.ndarray, " n"],
    most_clusters: int,
) -> list[Candidate]:
    """The sample's mixtures in one subspace, with labels for the others from the whole space."""
    found = _mixtures(rng, points[sample], min(most_clusters, len(space) // 3))
    return [Candidate(_extend(space, sample, labels), score) for labels, score in found]


def compare(space: Float[np.ndarray, "N D"], proposed: Iterable[Candidate]) -> Search:
    """Refine partitions in one space, and keep those that rival the best, or one cluster."""
    one = np.zeros(len(space), int)
    candidates = {one.tobytes(): Candidate(one, 0.0)}
    for labels, score in proposed:
        labels = _compact(labels)
        fit = fit_tied(space.T[None], labels[None], labels.max() + 1, n_steps=10)
        # Both scores are gains over one Gaussian; the union's pays for more means.
        if fit.score[0] > score:
            labels, score = _compact(fit.responsibility[0].argmax(0)), fit.score[0]
        if score > candidates.get(labels.tobytes(), Candidate(labels, -np.inf)).score:
            candidates[labels.tobytes()] = Candidate(labels, float(score))
    ranked = sorted(candidates.values(), key=lambda candidate: -candidate.score)
    return Search([c for c in ranked if c.score > ranked[0].score - RIVAL_MARGIN], space)


def _unmix(rng: np.random.Generator, white: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "k k"]:
    """The rotation to independent components. It need not converge: the result is screened."""
    k = white.shape[1]
    if k < 3:
        return np.empty((k, 0))
    rotation = rng.normal(size=(k, k))
    for _ in range(40):
        left, _, right = np.linalg.svd(rotation)
        bent = np.tanh(white @ (left @ right))
        rotation = white.T @ bent / len(white) - left @ right * (1 - bent**2).mean(0)
    return left @ right


def discriminants(
    space: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " N"]
) -> Float[np.ndarray, "N k"]:
    """The directions of a white space along which cluster means differ by more than chance."""
    n, dimension = space.shape
    members = np.flatnonzero(np.bincount(labels) >= LEAST_MEMBERS)[:, None] == labels
    if len(members) < 2:
        return space[:, :0]
    between = (
        members @ (space - space[members.any(0)].mean(0)) / np.sqrt(members.sum(1)[:, None] * n)
    )
    _, correlation, axes = np.linalg.svd(between, full_matrices=False)
    chance = (np.sqrt(dimension) + np.sqrt(len(members)) + 1) / np.sqrt(n)
    return space @ axes[correlation > min(chance, correlation[0] / 2)].T


def count_factors(
    rng: np.random.Generator,
    scores: Scores,
    feature: Int[np.ndarray, " Q"],
    found: Search,
    rule: int | float | str,
) -> int:
    """The number of factors: given, the paper's share of variance, or just enough."""
    if isinstance(rule, int):
        return rule
    if isinstance(rule, float):
        variance = np.linalg.svd(scores, compute_uv=False) ** 2
        return int(np.searchsorted(np.cumsum(variance), rule * variance.sum())) + 1
    between = discriminants(found.space, found.candidates[0].labels)
    shared = min(shared_directions(rng, scores, feature, between).shape[1], MOST_COMPONENTS)
    return min(max(min(shared, count_affordable(scores, between)), LEAST_FACTORS), scores.shape[1])


def count_affordable(scores: Scores, between: Float[np.ndarray, "N k"]) -> int:
    """The most factors that the subjects can pay for, or that the clusters need."""
    # Whatever is stronger than a direction between clusters would take its factor, if it had none.
    weakest = np.linalg.norm(between.T @ scores, axis=1).min(initial=np.inf) / np.sqrt(len(scores))
    rivals = int((components(residuals(scores, between), MOST_COMPONENTS)[1] > weakest).sum())
    return max(_paid_for(len(scores)), between.shape[1] + rivals)


def _paid_for(n_subjects: int) -> int:
    return max(round(np.sqrt(n_subjects) / 2), ALWAYS_AFFORDABLE)


def guess_factors(n_subjects: int, n_effects: int) -> int:
    """A likely outcome of ``count_factors``. Many effects share more than can be paid for."""
    most = min(_paid_for(n_subjects), MOST_COMPONENTS)
    return most if n_effects >= EFFECTS_A_FACTOR * most else LEAST_FACTORS


def initial_factors(
    scores: Scores, found: Search, labels: Int[np.ndarray, " N"], n_factors: int
) -> Float[np.ndarray, "N d"]:
    """The discriminants, then the leading components of what they leave; zeros if they run out."""
    between = discriminants(found.space, labels)[:, :n_factors]
    rest = components(residuals(scores, between), n_factors)[0]
    factors = np.hstack([between, rest])[:, :n_factors]
    return np.pad(factors, ((0, 0), (0, n_factors - factors.shape[1])))
