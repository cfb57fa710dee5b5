"""How strongly a cloud of points suggests two groups. Each measure takes a batch of clouds.

Clouds are white, with their principal components in order and the points on the last axis.

EM holds a point's chance p of the second group as its lean, 2p − 1 = tanh(log odds / 2), which
NumPy vectorises. Work on every point keeps the clouds' precision, and the rest is in double.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

Clouds = Float[np.ndarray, "batch d n"]
Lines = Float[np.ndarray, "batch n"]

N_STEPS = 10
#: A group's variance along a line is drawn to the pooled one, as if by so many more members.
POOLED_MEMBERS = 5
FLOOR = 1e-3
#: A group with fewer members than this holds only rounding error.
EMPTY = 1e-3


def _starts(d: int) -> Float[np.ndarray, "starts d"]:
    if d == 2:
        return np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
    return np.vstack([np.eye(d)[:4], np.random.default_rng(1).normal(size=(4, d))])


def _with_ones(clouds: Clouds) -> Float[np.ndarray, "batch 1+d n"]:
    return np.concatenate([np.ones_like(clouds[:, :1]), clouds], 1)


def _leans(second: Bool[np.ndarray, "*shape"], like: np.ndarray) -> Float[np.ndarray, "*shape"]:
    return 2 * second.astype(like.dtype) - 1


def _group_sums(
    lean: Float[np.ndarray, "batch starts n"],
    terms: Float[np.ndarray, "batch k n"],
    totals: Float[np.ndarray, "batch 1 k"],
) -> Float[np.ndarray, "2 batch starts k"]:
    """Each group's sums of the terms. Rounding must not leave a group less than empty."""
    excess = lean @ terms.mT
    sums = np.stack([totals - excess, totals + excess]) / 2
    return sums * (sums[..., :1] > EMPTY)


def best_line(clouds: Clouds, least: int) -> Lines:
    """The points along the discriminant of the best two normals with one covariance, by EM."""
    count, d, n = clouds.shape
    if d == 1:
        return clouds[:, 0]
    rows, lean = _with_ones(clouds), _leans(_starts(d).astype(clouds.dtype) @ clouds > 0, clouds)
    half_odds = np.empty_like(lean)
    for _ in range(N_STEPS):
        means = (lean @ rows.mT).astype(float) / (2 * n)
        share = np.clip(0.5 + means[..., :1], FLOOR, 1 - FLOOR)
        gap = means[..., 1:] / (share * (1 - share))
        length = np.vecdot(gap, gap)[..., None]
        within = 1 + FLOOR - share * (1 - share) * length
        level = np.log(share / (1 - share)) - length * (0.5 - share) / within
        form = np.concatenate([level, gap / within], -1) / 2
        np.tanh(np.matmul(form.astype(rows.dtype), rows, out=half_odds), out=lean)
    sure = np.abs(lean)
    doubt = (np.abs(half_odds) * (1 - sure) - np.log((1 + sure) / 2)).mean(-1, keepdims=True)
    fit = doubt - special.entr(share) - special.entr(1 - share) - np.log(within) / 2
    fit -= 100 * (n * np.minimum(share, 1 - share) < least - 0.5)
    gap = gap[np.arange(count), fit[..., 0].argmax(1), None]
    gap /= np.maximum(np.linalg.norm(gap, axis=-1, keepdims=True), 1e-12)
    return (gap.astype(rows.dtype) @ clouds)[:, 0]


def halves(lines: Lines, least: int) -> Bool[np.ndarray, "batch n"]:
    """The exact two-means split of each line, with at least so many on each side."""
    return np.take_along_axis(_upper(np.sort(lines, axis=1), least), lines.argsort().argsort(), 1)


def _upper(ordered: Lines, least: int) -> Bool[np.ndarray, "batch n"]:
    n = ordered.shape[1]
    sizes = np.arange(least, n - least + 1)
    between = ordered.cumsum(1, float)[:, least - 1 : n - least] ** 2 / (sizes * (n - sizes))
    return np.arange(n) >= sizes[between.argmax(1), None]


def valley_weight(lines: Lines, least: int) -> Float[np.ndarray, " batch"]:
    """The depth of the valley between two fitted normals, times the size of the smaller.

    Skew and heavy tails make shoulders, whose depth is zero. Those are ordered by their distance.
    """
    n, lines = lines.shape[1], np.sort(lines, axis=1)
    powers, lean = _with_ones(np.stack([lines, lines**2], 1)), _leans(_upper(lines, least), lines)
    totals, lean = powers.sum(-1, float)[:, None], lean[:, None]
    for _ in range(N_STEPS):
        counts, sums, squares = np.moveaxis(_group_sums(lean, powers, totals), -1, 0)
        counts = counts + 1e-9
        means = sums / counts
        squares = np.maximum(squares - sums * means, 0)
        variances = (squares + POOLED_MEMBERS * squares.sum(0) / n) / (counts + POOLED_MEMBERS)
        variances += FLOOR / 10
        peaks, pulls = np.log(counts / np.sqrt(variances)), means / variances
        forms = np.stack([peaks - pulls * means / 2, pulls, -0.5 / variances], -1)
        np.tanh(((forms[1] - forms[0]) / 2).astype(lines.dtype) @ powers, out=lean)
    grid = means[0] + np.linspace(0, 1, 25) * (means[1] - means[0])
    density = np.logaddexp(*(peaks - (grid - means) ** 2 / (2 * variances)))
    left = np.maximum.accumulate(density, 1) - density
    right = np.maximum.accumulate(density[:, ::-1], 1)[:, ::-1] - density
    smaller = counts.min(0)[:, 0]
    distance = ((means[1] - means[0]) / np.sqrt(variances.sum(0)))[:, 0]
    return np.sqrt((left * right).max(1)) * smaller * (smaller > least - 0.5) + 1e-3 * distance


def mixture_gain(clouds: Clouds) -> Float[np.ndarray, " batch"]:
    """The log likelihood that two normals, each with its own covariance, gain over one."""
    d, n = clouds.shape[1:]
    squares = (clouds**2).sum(1, keepdims=True)
    starts = [clouds[:, :3] > 0, squares > np.median(squares, axis=-1, keepdims=True)]
    lean, rows = _leans(np.concatenate(starts, 1), clouds), _with_ones(clouds)
    first, second = np.triu_indices(d + 1)
    products, place = rows[:, first] * rows[:, second], np.zeros((d + 1, d + 1), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    totals, times = products.sum(-1, float)[:, None], np.where(first == second, 1, 2)
    for _ in range(N_STEPS):
        sums = _group_sums(lean, products, totals)[..., place]
        counts = sums[..., :1, :1] + 1e-6
        means = sums[..., 1:, :1] / counts
        scatter = sums[..., 1:, 1:] - counts * means * means.mT
        pooled = scatter.sum(0) / n
        covariance = (scatter + (d + 2) * pooled) / (counts + d + 2) + FLOOR * np.eye(d)
        precision = np.linalg.inv(covariance)
        pull = precision @ means
        constant = means.mT @ pull + np.linalg.slogdet(covariance)[1][..., None, None]
        form = np.block([[constant - 2 * np.log(counts / n), -pull.mT], [-pull, precision]])
        forms = -form[..., first, second] * times / 2
        np.tanh(((forms[1] - forms[0]) / 2).astype(rows.dtype) @ products, out=lean)
    highest = np.maximum(*(forms.astype(rows.dtype) @ products))
    return (highest - np.log((1 + np.abs(lean)) / 2)).sum(-1, float).max(1) + n * d / 2
