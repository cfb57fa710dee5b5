"""How strongly a cloud of points suggests two groups. Each measure takes a batch of clouds.

Clouds are white, with their principal components in order and the points on the last axis.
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


def _starts(d: int) -> Float[np.ndarray, "starts d"]:
    if d == 2:
        return np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
    return np.vstack([np.eye(d)[:4], np.random.default_rng(1).normal(size=(4, d))])


def best_line(clouds: Clouds, least: int) -> Lines:
    """The points along the discriminant of the best two normals with one covariance, by EM."""
    count, d, n = clouds.shape
    if d == 1:
        return clouds[:, 0]
    chance = (_starts(d) @ clouds > 0).astype(float)
    for _ in range(N_STEPS):
        share = np.clip(chance.mean(-1, keepdims=True), FLOOR, 1 - FLOOR)
        gap = chance @ clouds.mT / (n * share * (1 - share))
        length = (gap**2).sum(-1, keepdims=True)
        within = 1 + FLOOR - share * (1 - share) * length
        odds = (gap @ clouds - length * (1 - 2 * share) / 2) / within + special.logit(share)
        chance = special.expit(odds)
    doubt = (special.entr(chance) + special.entr(1 - chance)).mean(-1, keepdims=True)
    fit = doubt - special.entr(share) - special.entr(1 - share) - np.log(within) / 2
    fit -= 100 * (n * np.minimum(share, 1 - share) < least - 0.5)
    gap = gap[np.arange(count), fit[..., 0].argmax(1), None]
    return (gap @ clouds)[:, 0] / np.maximum(np.linalg.norm(gap, axis=-1), 1e-12)


def halves(lines: Lines, least: int) -> Bool[np.ndarray, "batch n"]:
    """The exact two-means split of each line, with at least so many on each side."""
    n, ordered = lines.shape[1], np.sort(lines, axis=1)
    sizes = np.arange(least, n - least + 1)
    between = ordered.cumsum(1)[:, sizes - 1] ** 2 / (sizes * (n - sizes))
    return lines.argsort(1).argsort(1) >= sizes[between.argmax(1), None]


def valley_weight(lines: Lines, least: int) -> Float[np.ndarray, " batch"]:
    """The depth of the valley between two fitted normals, times the size of the smaller.

    Skew and heavy tails make shoulders, whose depth is zero. Those are ordered by their distance.
    """
    n, chance = lines.shape[1], halves(lines, least).astype(float)

    def log_heights(at: Lines) -> Float[np.ndarray, "2 batch m"]:
        return np.log(counts / np.sqrt(variances)) - (at - means) ** 2 / (2 * variances)

    for _ in range(N_STEPS):
        members = np.stack([1 - chance, chance])
        counts = members.sum(-1, keepdims=True) + 1e-9
        means = (members * lines).sum(-1, keepdims=True) / counts
        squares = (members * (lines - means) ** 2).sum(-1, keepdims=True)
        variances = (squares + POOLED_MEMBERS * squares.sum(0) / n) / (counts + POOLED_MEMBERS)
        variances += FLOOR / 10
        chance = special.expit(np.diff(log_heights(lines), axis=0)[0])
    density = np.logaddexp(*log_heights(means[0] + np.linspace(0, 1, 25) * (means[1] - means[0])))
    left = np.maximum.accumulate(density, 1) - density
    right = np.maximum.accumulate(density[:, ::-1], 1)[:, ::-1] - density
    smaller = counts.min(0)[:, 0]
    distance = ((means[1] - means[0]) / np.sqrt(variances.sum(0)))[:, 0]
    return np.sqrt((left * right).max(1)) * smaller * (smaller > least - 0.5) + 1e-3 * distance


def mixture_gain(clouds: Clouds) -> Float[np.ndarray, " batch"]:
    """The log likelihood that two normals, each with its own covariance, gain over one."""
    count, d, n = clouds.shape
    squares = (clouds**2).sum(1, keepdims=True)
    starts = [clouds[:, :3] > 0, squares > np.median(squares, axis=-1, keepdims=True)]
    chance = np.concatenate(starts, 1).astype(float)
    rows = np.concatenate([np.ones((count, 1, n)), clouds], 1)
    products = (rows[:, :, None] * rows[:, None]).reshape(count, -1, n)
    for _ in range(N_STEPS):
        members = np.stack([1 - chance, chance], 2).reshape(count, -1, n)
        sums = (members @ products.mT).reshape(count, -1, 2, d + 1, d + 1)
        counts = sums[..., :1, :1] + 1e-6
        means = sums[..., 1:, :1] / counts
        scatter = sums[..., 1:, 1:] - counts * means * means.mT
        pooled = scatter.sum(2, keepdims=True) / n
        covariance = (scatter + (d + 2) * pooled) / (counts + d + 2) + FLOOR * np.eye(d)
        precision = np.linalg.inv(covariance)
        pull = precision @ means
        constant = means.mT @ pull + np.linalg.slogdet(covariance)[1][..., None, None]
        form = np.block([[constant - 2 * np.log(counts / n), -pull.mT], [-pull, precision]])
        heights = -(form.reshape(count, members.shape[1], -1) @ products) / 2
        chance = special.expit(heights[:, 1::2] - heights[:, ::2])
    return np.logaddexp(heights[:, ::2], heights[:, 1::2]).sum(-1).max(1) + n * d / 2
