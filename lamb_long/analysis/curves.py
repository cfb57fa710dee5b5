"""Survival and cumulative incidence, with delayed entry and weights, and the log-rank test."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int
from scipy import special

from ..data.outcomes.events import CENSORED, EVENT

#: The jackknife leaves out one group at a time. More groups than this are pooled.
MOST_FOLDS = 200


class Lives(NamedTuple):
    """Some subjects' periods at risk, how they ended, and their weights."""

    entries: Float[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]
    causes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]

    def take(self, which: Bool[np.ndarray, " n"]) -> "Lives":
        return Lives(*(each[which] for each in self))

    def at_risk(self, grid: Float[np.ndarray, " T"]) -> Int[np.ndarray, " T"]:
        """How many have entered by each time, and not left before it."""
        entered = np.searchsorted(np.sort(self.entries), grid, side="right")
        return entered - np.searchsorted(np.sort(self.times), grid)

    def totals(self, grid: Float[np.ndarray, " T"]) -> Float[np.ndarray, "3 T"]:
        """The weight at risk, with any event, and with the event. The grid has every time."""
        first, last = (np.searchsorted(grid, x, side="right") for x in (self.entries, self.times))

        def sums(places: np.ndarray, which: np.ndarray | bool = True) -> np.ndarray:
            return np.bincount(places, self.weights * which, len(grid) + 1)

        risk = (sums(last) - sums(first))[:0:-1].cumsum()[::-1]
        ended = (sums(last, which)[1:] for which in (self.causes > CENSORED, self.causes == EVENT))
        return np.stack([risk, *ended])


def _estimates(totals: Float[np.ndarray, "3 T"]) -> Float[np.ndarray, "2 T"]:
    """Kaplan and Meier's survival of every event; Aalen and Johansen's incidence of the one."""
    ended, own = np.where(totals[1:] > 1e-9, totals[1:] / np.maximum(totals[0], 1e-9), 0)
    survival = np.cumprod(np.where(ended > 1 - 1e-9, 0, 1 - ended))
    return np.stack([survival, np.minimum((np.append(1, survival[:-1]) * own).cumsum(), 1)])


def _variances(totals: Float[np.ndarray, "3 T"]) -> Float[np.ndarray, "2 T"]:
    """By the delta method, which for survival is Greenwood's formula."""
    (survival, incidence), (risk, ended, own) = _estimates(totals), totals
    risk, before = np.maximum(risk, 1), np.append(1, survival[:-1])
    steps, mixed = ended / risk / np.maximum(risk - ended, 1), before * own / risk**2
    sums = [(steps * incidence**power).cumsum() for power in range(3)]
    later = incidence**2 * sums[0] - 2 * incidence * sums[1] + sums[2]
    crossed = incidence * mixed.cumsum() - (incidence * mixed).cumsum()
    direct = (before * mixed * (risk - own) / risk).cumsum()
    return np.stack([survival**2 * sums[0], np.maximum(later - 2 * crossed + direct, 0)])


def _jackknife(
    lives: Lives, grid: Float[np.ndarray, " T"], groups: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "2 T"]:
    folds = np.unique(groups, return_inverse=True)[1] % MOST_FOLDS
    totals, count = lives.totals(grid), folds.max() + 1
    whole, squares = _estimates(totals), np.zeros((2, len(grid)))
    for fold in range(count):
        squares += (_estimates(totals - lives.take(folds == fold).totals(grid)) - whole) ** 2
    return squares * (count - 1) / count if count > 1 else np.nan * squares


def curves(lives: Lives, groups: Float[np.ndarray, " n"] | None) -> pd.DataFrame:
    """Both curves by time, with intervals on the log-log scale: by the jackknife if in groups."""
    grid = np.unique(np.r_[np.nan_to_num(lives.entries.min(), neginf=0), lives.times])
    totals = lives.totals(grid)
    columns: dict[str, np.ndarray] = {}
    variances = _variances(totals) if groups is None else _jackknife(lives, grid, groups)
    survival, incidence = _estimates(totals)
    for name, free, variance in zip(
        ("survival", "incidence"), (survival, 1 - incidence), variances, strict=True
    ):
        inside = (free > 1e-12) & (free < 1)
        log = np.log(np.where(inside, free, 0.5))
        spread = np.where(inside, special.ndtri(0.975) * np.sqrt(variance) / np.exp(log) / -log, 0)
        low, high = (free ** np.exp(np.minimum(sign * spread, 50)) for sign in (1, -1))
        if name == "survival":
            columns |= {name: free, "lower": low, "upper": high, "at_risk": lives.at_risk(grid)}
        else:
            columns |= {name: incidence, f"{name}_lower": 1 - high, f"{name}_upper": 1 - low}
    return pd.DataFrame(columns, pd.Index(grid, name="time"))


def log_rank(lives: Lives, labels: Int[np.ndarray, " n"]) -> float:
    """The p-value. A cluster that is never at risk beside another has no part in the test."""
    grid = np.unique(lives.times)
    risk, _, own = np.stack([lives.take(labels == k).totals(grid) for k in np.unique(labels)], 1)
    total, events = np.maximum(risk.sum(0), 1), own.sum(0)
    shares, spread = risk / total, events * (total - events) / np.maximum(total - 1, 1)
    covariance = np.diag(shares @ spread) - (shares * spread) @ shares.T
    sizes, axes = np.linalg.eigh(covariance)
    if not (real := sizes > 1e-9 * max(sizes.max(), 1)).any():
        return np.nan
    excess = (own.sum(1) - shares @ events) @ axes[:, real]
    return float(scipy.stats.chi2.sf(excess**2 @ (1 / sizes[real]), real.sum()))


def round_times(first: float, last: float, most: int) -> Float[np.ndarray, " few"]:
    """At most so many multiples of a round step, after the first time and up to the last."""
    if last <= first:
        return np.zeros(0)
    steps = np.array([1, 2, 5, 10, 20]) * 10 ** np.floor(np.log10((last - first) / (most + 1)))
    step = steps[np.floor(last / steps) - np.floor(first / steps) <= most][0]
    return (step * np.arange(np.floor(first / step) + 1, np.floor(last / step) + 1)).round(12)
