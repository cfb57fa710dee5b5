"""Directions among the estimated random effects in which clusters may lie.

Principal components see a signal spread over many features, but not one held by a few of many:
that stays under the noise edge. Single effects with several modes, and pairs of correlated
features, show the second kind.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ...runtime import threads
from ...stats.tied_mixture import fit_tied
from ...stats.truncated_svd import count_multiplications, leading_vectors

MOST_COMPONENTS = 15
MOST_SCREENED = 12
N_PERMUTATIONS = 5
EDGE_MARGIN = 1.03  # the permutations give the edge only roughly
FALSE_PAIR_RATE = 0.05
FALSE_COLUMN_RATE = 0.001
COLUMNS_AT_ONCE = 256
#: Strays are at most this many, or this share. Their squared scores are this many times the next.
MOST_STRAYS, STRAY_SHARE, STRAY_RATIO = 4, 0.02, 3.0

Scores = Float[np.ndarray, "N Q"]


def standardise(scores: Scores) -> Scores:
    """Columns with mean 0 and variance 1; a constant column becomes 0."""
    centred = scores - scores.mean(0)
    return centred / np.maximum(centred.std(0), 1e-150)


def find_strays(scores: Scores) -> Bool[np.ndarray, " N"]:
    """The few subjects, if any, who lie far beyond all others. They would set every scale."""
    size, n = (scores**2).sum(1), len(scores)
    top = -np.sort(-size)[: min(max(MOST_STRAYS, int(STRAY_SHARE * n)), n // 10) + 1]
    return size >= top[:-1][top[:-1] > STRAY_RATIO * top[1:]].min(initial=np.inf)


def without(scores: Scores, strays: Bool[np.ndarray, " N"]) -> Scores:
    """The scores, with the strays moved to the others' mean."""
    if not strays.any():
        return scores
    return standardise(np.where(strays[:, None], scores[~strays].mean(0), scores))


def whiten(scores: Scores) -> Float[np.ndarray, "N D"]:
    """A basis of the columns' span with identity covariance, less its near-empty directions."""
    if scores.shape[1] == 0:
        return scores
    left, values, _ = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
    return left[:, values > 0.05 * np.sqrt(len(scores))] * np.sqrt(len(scores))


def components(
    scores: Scores, count: int
) -> tuple[Float[np.ndarray, "N k"], Float[np.ndarray, " k"]]:
    """The leading principal components with unit variance, and their singular values."""
    count = min(count, *scores.shape)
    with threads.held(work=count_multiplications(scores, count)):
        left, values = leading_vectors(scores, count)
    return left * np.sqrt(len(scores)), values


def _noise_edge(rng: np.random.Generator, scores: Scores, feature: Int[np.ndarray, " Q"]) -> float:
    """The singular value that a component must pass: the largest with features shuffled apart."""
    subjects = np.tile(np.arange(len(scores))[:, None], feature.max() + 1)
    edge = 0.0
    for _ in range(N_PERMUTATIONS):
        shuffled = np.take_along_axis(scores, rng.permuted(subjects, axis=0)[:, feature], 0)
        edge = max(edge, components(shuffled, 1)[1][0])
    return EDGE_MARGIN * edge


def shared_components(
    rng: np.random.Generator, scores: Scores, feature: Int[np.ndarray, " Q"]
) -> Float[np.ndarray, "N k"]:
    """The components stronger than any that remains when features are shuffled apart (Horn)."""
    leading, values = components(scores, MOST_COMPONENTS)
    return leading[:, values > _noise_edge(rng, scores, feature)]


def shared_directions(
    rng: np.random.Generator,
    scores: Scores,
    feature: Int[np.ndarray, " Q"],
    known: Float[np.ndarray, "N k"],
) -> Float[np.ndarray, "N more"]:
    """The directions that the features share, the known ones first.

    Shuffling turns strong components into noise, which then hides weak ones. So each further
    component is tested against what the others leave (Dobriban and Owen 2019). Left uncounted,
    weak components take turns at one factor, and chains differ in which of them has it.
    """
    known = np.hstack([known, shared_components(rng, residuals(scores, known), feature)])
    n, width = scores.shape
    while (k := known.shape[1]) < min(MOST_COMPONENTS, width - 1, n - 2):
        rest = residuals(scores, known)
        leading, value = components(rest, 1)
        # What is left fills k fewer dimensions than its shuffled copy, and so is denser in them.
        crowding = np.sqrt(width / (width - k) * n / (n - k - 1))
        if value[0] <= crowding * _noise_edge(rng, rest, feature):
            break
        known = np.hstack([known, leading])
    return known


def sharpen(scores: Scores, leading: Float[np.ndarray, "N k"]) -> Float[np.ndarray, "N k"]:
    """The same components, recomputed without the columns that only add noise to them."""
    n, k = leading.shape
    for _ in range(2 if k else 0):
        relevant = ((leading.T @ scores) ** 2).sum(0) / n > special.chdtri(k, FALSE_COLUMN_RATE)
        if relevant.sum() >= k:
            leading = components(scores[:, relevant], k)[0]
    return leading


def residuals(scores: Scores, regressors: Float[np.ndarray, "N k"]) -> Scores:
    """What least squares on the regressors leaves."""
    return scores - regressors @ np.linalg.lstsq(regressors, scores)[0]


def _strongest(evidence: Float[np.ndarray, " Q"]) -> Int[np.ndarray, " k"]:
    order = np.argsort(-evidence)[:MOST_SCREENED]
    return order[evidence[order] > 0]


def multimodal_columns(scores: Scores) -> Int[np.ndarray, " k"]:
    """The columns that a mixture fits better than one Gaussian, best first."""
    n, n_columns = scores.shape
    best = np.full(n_columns, -np.inf)
    for first in range(0, n_columns, COLUMNS_AT_ONCE):
        chunk = slice(first, first + COLUMNS_AT_ONCE)
        columns = standardise(scores[:, chunk]).T
        # Equal-width bins find small outlying clusters; equal-count bins find close, even ones.
        by_width = (columns - columns.min(1)[:, None]) / (np.ptp(columns, axis=1)[:, None] + 1e-9)
        by_count = columns.argsort(1).argsort(1) / n
        for place, k in ((by_width, 2), (by_width, 3), (by_count, 2), (by_count, 4)):
            fit = fit_tied(columns[:, None], (place * k).astype(int), k, n_steps=12)
            best[chunk] = np.maximum(best[chunk], fit.score)
    return _strongest(best - np.log(n_columns) / 2)


def correlated_columns(scores: Scores, feature: Int[np.ndarray, " Q"]) -> Int[np.ndarray, " k"]:
    """The columns more correlated with another feature than chance allows, best first."""
    n, n_columns = scores.shape
    scores = standardise(scores)
    best = np.zeros(n_columns)
    for first in range(0, n_columns, COLUMNS_AT_ONCE):
        chunk = slice(first, first + COLUMNS_AT_ONCE)
        with threads.held(work=scores.size * n_columns):
            correlation = np.abs(scores[:, chunk].T @ scores) / n
        best[chunk] = np.where(feature[chunk, None] == feature, 0, correlation).max(1)
    df = max(n - 2, 1)
    critical = -special.stdtrit(df, FALSE_PAIR_RATE / n_columns**2)
    return _strongest(best - critical / np.sqrt(df + critical**2))
