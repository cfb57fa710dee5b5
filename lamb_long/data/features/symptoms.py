"""What a feature's values say about its scale, tails, volatility and limits.

None of it can tell clusters from their absence. Each rule asks for a departure that is both
beyond chance and large enough to matter, so that well-behaved data are left alone.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...stats.tied_mixture import fit_tied
from ..checks.piles import LEAST_PILE, LEAST_PILE_SHARE
from ..panel.scales import Transform
from .residuals import Within

Values = Float[np.ndarray, " n"]

#: A transform must gain this much log likelihood: in all, and for each degree of freedom.
LEAST_GAIN, LEAST_GAIN_EACH = 4.0, 0.02
#: Negative values have often been logged already, so a shifted logarithm must gain more.
LEAST_SHIFTED_GAIN_EACH = 0.1
#: If 98% of the values at one time are within this factor of each other, a logarithm is nearly a
#: straight line across them. It would only reweight the times.
LEAST_RATIO = 2.0
RESIDUALS_A_PERIOD, MOST_PERIODS = 50, 40
EM_STEPS = 30
TAIL_DF = np.array([[2.0], [4.0], [8.0]])
#: A t must gain this much log likelihood over a normal: in all, and for each degree of freedom.
LEAST_TAIL_GAIN, LEAST_TAIL_GAIN_EACH = 10.0, 0.02
#: Volatility counts if subjects' log residual sds have at least this sd.
LEAST_VOLATILITY = 0.3
LEAST_SUBJECTS = 20
PILE_RATIO, PILE_P_VALUE = 1.5, 0.01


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


def _marginal_fits(
    value: Values, bounds: Values, side: Int[np.ndarray, " m"], transforms: list[Transform]
) -> Float[np.ndarray, " k"]:
    """The log likelihood of the best mixture of up to three normals, less its BIC penalty.

    A mixture fits clusters on any scale, so they do not pass for skew. Nor does what a limit
    leaves of one normal, which competes with the mixtures.
    """
    points = np.stack([transform(value) for transform in transforms])
    spread = points.std(1, keepdims=True)
    points = (points - points.mean(1, keepdims=True)) / spread
    by_width = (points - points.min(1)[:, None]) / (np.ptp(points, axis=1)[:, None] + 1e-9)
    by_count = np.broadcast_to(np.searchsorted(np.sort(value), value) / len(value), points.shape)
    gain = np.zeros(len(points))
    for k in (2, 3):
        labels = (np.vstack([by_width, by_count]) * k).astype(int)
        score = fit_tied(np.vstack([points, points])[:, None], labels, k, n_steps=10).score
        gain = np.maximum(gain, score.reshape(2, -1).max(0))
    jacobian = np.array([transform.log_slope(value).sum() for transform in transforms])
    fits = gain - len(value) * np.log(spread[:, 0])
    if len(side):  # To the mixtures, censored values are a class of their own.
        counts = np.array([len(value), (side < 0).sum(), (side > 0).sum()])
        fits += special.xlogy(counts, counts / counts.sum()).sum() - np.log(counts.sum()) / 2
        fits = np.maximum(fits, _censored_fits(value, bounds, side, transforms))
    return fits + jacobian


def choose_transform(
    value: Values,
    time: Values,
    basis: Float[np.ndarray, "n b"],
    within: Within | None,
    bounds: Values,
    side: Int[np.ndarray, " m"],
    log: Transform,
) -> Transform:
    """The scale on which the noise is most even, if it is clearly better than the user's.

    The first four describe the exact measurements, and the next two the censored ones.
    """
    around_trend = log(value) - basis @ np.linalg.lstsq(basis, log(value))[0]
    if np.ptp(np.quantile(around_trend, [0.01, 0.99])) < np.log(LEAST_RATIO):
        return Transform()
    negative = value.min() < 0 or log.shift > 2 * log.knee
    transforms = [Transform(), log] + [Transform("sqrt")] * (not negative)
    if within is not None and within.residuals(value).any():
        df = within.freedom.sum()
        fits = np.array([_noise_fit(within, time, value, each) for each in transforms])
    elif len(value) >= LEAST_SUBJECTS and ((value - value.mean()) ** 3).sum() > 0:
        df, fits = len(value), _marginal_fits(value, bounds, side, transforms)
    else:
        return transforms[0]
    margin = max(LEAST_GAIN, df * (LEAST_SHIFTED_GAIN_EACH if negative else LEAST_GAIN_EACH))
    if fits[1:].max() - fits[0] < margin:
        return transforms[0]
    # Effects on the log scale are ratios, so a square root must be clearly better still.
    return log if fits[1] > fits[0] and fits[1] > fits.max() - margin else transforms[-1]


def has_heavy_tails(value: Values, within: Within, volatile: bool) -> bool:
    """Whether a t fits the residuals clearly better than a normal."""
    squares, weight = within.residuals(value) ** 2, within.freedom[within.informative]
    if volatile:
        subject = within.subject[within.informative]
        own = (
            np.bincount(subject, weight * squares)[subject] / np.bincount(subject, weight)[subject]
        )
        squares = np.divide(squares, own, np.zeros_like(own), where=own > 0)
    # Exact fits come from rounding, and would look like a sharp peak with heavy tails.
    squares, weight = squares[squares > 0], weight[squares > 0]
    if (df := weight.sum()) < LEAST_SUBJECTS:
        return False
    squares = squares / (weight @ squares / df)
    variance = np.full(TAIL_DF.shape, np.median(squares))
    for _ in range(10):
        weights = weight * (TAIL_DF + 1) / (TAIL_DF + squares / variance)
        variance = (weights @ squares / weights.sum(1))[:, None]
    height = special.gammaln((TAIL_DF + 1) / 2) - special.gammaln(TAIL_DF / 2)
    shape = (TAIL_DF + 1) / 2 * np.log1p(squares / (TAIL_DF * variance))
    gain = ((height - np.log(TAIL_DF * variance / 2) / 2 + 0.5 - shape) @ weight).max()
    return bool(gain > max(LEAST_TAIL_GAIN, LEAST_TAIL_GAIN_EACH * df))


def _normal_scores(values: Values, strata: Int[np.ndarray, " n"]) -> Values:
    """Normal scores of the ranks within each stratum. Ties share a score."""
    scores = np.zeros(len(values))
    for chosen in np.unique(strata)[:, None] == strata:
        ordered = np.sort(values[chosen])
        rank = sum(np.searchsorted(ordered, values[chosen], side) for side in ("left", "right"))
        scores[chosen] = special.ndtri(rank / (2 * len(ordered)))
    return scores


def volatility_p_value(
    value: Values,
    subject: Int[np.ndarray, " n"],
    basis: Float[np.ndarray, "n b"],
    varying: Float[np.ndarray, "n v"],
) -> float:
    """Test whether a subject's odd and even visits are alike in their spread. 1 if they hardly are.

    An outlier lies in one half only, so heavy tails do not pass for volatility.
    """
    visits = np.bincount(subject)
    enough = visits >= 2 * (basis.shape[1] + 1)
    if enough.sum() < LEAST_SUBJECTS:
        return 1.0
    rows = enough[subject]
    number = np.arange(len(subject)) - np.searchsorted(subject, subject)
    half = (2 * (np.cumsum(enough) - 1)[subject] + number % 2)[rows]
    within = Within.of(half, basis[rows], varying[rows])
    squares = within.freedom[within.informative] * within.residuals(value[rows]) ** 2
    sums = np.bincount(half[within.informative], squares, 2 * enough.sum()).reshape(-1, 2)
    df = np.bincount(half, within.freedom).reshape(-1, 2)
    usable = (sums > 0).all(1)
    if usable.sum() < LEAST_SUBJECTS:
        return 1.0
    log_sd = np.log(sums[usable] / df[usable]).T / 2
    # The spread of a few residuals is biased by how few they are, so like is ranked with like.
    strata = np.minimum(visits[enough][usable], 2 * basis.shape[1] + 12) // 2
    first, second = (_normal_scores(each, strata) for each in log_sd)
    correlation = first @ second / (np.sqrt((first @ first) * (second @ second)) + 1e-300)
    if correlation * log_sd.var() < LEAST_VOLATILITY**2:
        return 1.0
    return float(special.ndtr(-correlation * np.sqrt(usable.sum() - 1)))


def find_floor(value: Values) -> float | None:
    """The limit that a pile-up at the smallest value stands for, if there is one.

    Values below a limit are often written as 0 or as half of it, and a score's floor holds all
    that rounds to it. Either way the limit lies just under the next value.
    """
    piled = np.count_nonzero(value == value.min())
    if piled < max(LEAST_PILE, LEAST_PILE_SHARE * len(value)):
        return None
    levels, counts = np.unique(value, return_counts=True)
    if len(levels) < 3:
        return None
    rival = counts[1:-1][:3].max()
    if special.bdtrc(piled - 1, piled + rival, PILE_RATIO / (1 + PILE_RATIO)) > PILE_P_VALUE:
        return None
    gap, spacing = levels[1] - levels[0], np.diff(levels[1:7]).mean()
    if gap < 0.02 * abs(levels[0]):
        return float(levels[0])
    return float(levels[1] - min(gap, spacing) / 2)
