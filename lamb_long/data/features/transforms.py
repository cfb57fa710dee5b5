"""Which scale a continuous feature's values ask for: their own, a logarithm or a square root.

As with ``symptoms``, clusters are no evidence, and well-behaved data are left alone.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...stats.tied_mixture import fit_tied
from ..panel.scales import Transform
from .residuals import Within
from .symptoms import LEAST_SUBJECTS, Values

#: A transform must gain this much log likelihood: in all, and for each degree of freedom.
LEAST_GAIN, LEAST_GAIN_EACH = 4.0, 0.02
#: Negative values have often been logged already, so a shifted logarithm must gain more.
LEAST_SHIFTED_GAIN_EACH = 0.1
#: If 98% of the values at one time are within this factor of each other, a logarithm is nearly a
#: straight line across them. It would only reweight the times.
LEAST_RATIO = 2.0
RESIDUALS_A_PERIOD, MOST_PERIODS = 50, 40
EM_STEPS = 30
#: Mixtures are fitted to several features at once, as many as have this many values in all.
VALUES_AT_ONCE = 4_000


class Skewed(NamedTuple):
    """A feature with no noise to judge by, which waits for ``by_shape``."""

    value: Values
    bounds: Values
    side: Int[np.ndarray, " m"]
    transforms: list[Transform]


def _noise_fit(within: Within, time: Values, value: Values, transform: Transform) -> float:
    """The Laplace log likelihood of the residuals, in the user's units.

    Each period has its own centre and spread. So noise that grows as everyone does, like that of
    children's heights, is no evidence: only its being larger in the higher subjects is.
    """
    residual, kept = within.residuals(transform(value)), within.informative
    weight = within.freedom[kept]
    count = int(np.clip(weight.sum() // RESIDUALS_A_PERIOD, 1, MOST_PERIODS))
    edges = np.quantile(time[kept], np.arange(1, count) / count, method="lower")
    period = np.unique(np.searchsorted(edges, time[kept]), return_inverse=True)[1]
    df = np.bincount(period, weight)
    size = np.abs(residual - (np.bincount(period, weight * residual) / df)[period])
    total = np.bincount(period, weight * size)
    spread = np.maximum(total / df, 1e-3 * total.sum() / df.sum() + 1e-300)
    return float(weight @ transform.log_slope(value)[kept] - df @ np.log(spread))


def _censored_fits(
    value: Values, bounds: Values, side: Int[np.ndarray, " m"], transforms: list[Transform]
) -> Float[np.ndarray, " k"]:
    """On each scale, the log likelihood of the best normal for these values and bounds, by EM.

    It reads only the values' moments, and each distinct bound once.
    """
    distinct, counts = np.unique(bounds + 1j * side, return_counts=True)
    sign, n, total = distinct.imag, len(value), len(value) + len(bounds)
    exact, limits = (np.stack([t(each) for t in transforms]) for each in (value, distinct.real))
    limits = limits - exact.mean(1, keepdims=True)
    squares, weight = n * exact.var(1, keepdims=True), counts[:, None].astype(float)
    mean = limits @ weight / total
    sd = np.sqrt((squares + n * mean**2 + (limits - mean) ** 2 @ weight) / total)
    for step in range(1, EM_STEPS + 1):
        z = sign * (limits - mean) / sd
        log_beyond = special.log_ndtr(-z)
        if step == EM_STEPS:
            break
        hazard = np.exp(-(z**2 + np.log(2 * np.pi)) / 2 - log_beyond)
        unseen, doubt = mean + sign * sd * hazard, sd**2 * (1 + hazard * (z - hazard))
        mean = unseen @ weight / total
        sd = np.sqrt((squares + n * mean**2 + ((unseen - mean) ** 2 + doubt) @ weight) / total)
    fit = log_beyond @ weight - (squares + n * mean**2) / sd**2 / 2 - n * np.log(sd)
    return fit[:, 0] + n / 2  # The constant is that of the mixtures' scores.


def _mixture_fits(features: Sequence[Skewed]) -> Float[np.ndarray, "features k"]:
    """The log likelihood of the best mixture of up to three normals, less its BIC penalty.

    A mixture fits clusters on any scale, so they do not pass for skew. The features have equally
    many values and transforms.
    """
    points = np.array([[t(each.value) for t in each.transforms] for each in features])
    count, k, n = points.shape
    points = points.reshape(-1, n)
    spread = points.std(1, keepdims=True)
    points = (points - points.mean(1, keepdims=True)) / spread
    by_width = (points - points.min(1)[:, None]) / (np.ptp(points, axis=1)[:, None] + 1e-9)
    ranks = [np.searchsorted(np.sort(each.value), each.value) for each in features]
    places, gain = np.vstack([by_width, np.repeat(ranks, k, axis=0) / n]), np.zeros(len(points))
    for size in (2, 3):
        labels = (places * size).astype(int)
        score = fit_tied(np.vstack([points, points])[:, None], labels, size, n_steps=10).score
        gain = np.maximum(gain, score.reshape(2, -1).max(0))
    return (gain - n * np.log(spread[:, 0])).reshape(count, k)


def _marginal_fits(feature: Skewed, mixtures: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """In the user's units. What a limit leaves of one normal competes with the mixtures."""
    fits, (value, _, side, transforms) = mixtures, feature
    if len(side):  # To the mixtures, censored values are a class of their own.
        counts = np.array([len(value), (side < 0).sum(), (side > 0).sum()])
        classes = special.xlogy(counts, counts / counts.sum()).sum() - np.log(counts.sum()) / 2
        fits = np.maximum(mixtures + classes, _censored_fits(*feature))
    return fits + [transform.log_slope(value).sum() for transform in transforms]


def _best(transforms: list[Transform], fits: Float[np.ndarray, " k"], df: float) -> Transform:
    """The user's scale, unless another is clearly better. Negative values were offered no root."""
    negative = transforms[-1].kind != "sqrt"
    margin = max(LEAST_GAIN, df * (LEAST_SHIFTED_GAIN_EACH if negative else LEAST_GAIN_EACH))
    if fits[1:].max() - fits[0] < margin:
        return transforms[0]
    # Effects on the log scale are ratios, so a square root must be clearly better still.
    return transforms[1 if fits[1] > fits[0] and fits[1] > fits.max() - margin else -1]


def by_noise(
    value: Values,
    time: Values,
    basis: Float[np.ndarray, "n b"],
    within: Within | None,
    bounds: Values,
    side: Int[np.ndarray, " m"],
    log: Transform,
) -> Transform | Skewed:
    """The scale on which the noise is most even, if it is clearly better than the user's.

    The first four describe the exact measurements, and the next two the censored ones.
    """
    noisy = within is not None and within.residuals(value).any()
    if not (noisy or (len(value) >= LEAST_SUBJECTS and ((value - value.mean()) ** 3).sum() > 0)):
        return Transform()
    around_trend = (logs := log(value)) - basis @ np.linalg.lstsq(basis, logs)[0]
    if np.ptp(np.quantile(around_trend, [0.01, 0.99])) < np.log(LEAST_RATIO):
        return Transform()
    negative = value.min() < 0 or log.shift > 2 * log.knee
    transforms = [Transform(), log] + [Transform("sqrt")] * (not negative)
    if within is None or not noisy:
        return Skewed(value, bounds, side, transforms)
    fits = np.array([_noise_fit(within, time, value, each) for each in transforms])
    return _best(transforms, fits, within.freedom.sum())


def by_shape(features: Mapping[int, Skewed]) -> dict[int, Transform]:
    """The scale that best takes out each one's skew, if it is clearly better than the user's."""
    alike: dict[tuple[int, int], list[int]] = {}
    for index, feature in features.items():
        alike.setdefault((len(feature.value), len(feature.transforms)), []).append(index)
    chosen = {}
    for (n, _), members in alike.items():
        for first in range(0, len(members), at_once := max(VALUES_AT_ONCE // n, 1)):
            batch = {index: features[index] for index in members[first : first + at_once]}
            fits = _mixture_fits(list(batch.values()))
            for (index, feature), mixtures in zip(batch.items(), fits, strict=True):
                chosen[index] = _best(feature.transforms, _marginal_fits(feature, mixtures), n)
    return chosen
