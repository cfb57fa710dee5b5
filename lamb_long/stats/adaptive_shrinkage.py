"""Empirical Bayes for many estimates of which most may be zero (Stephens 2017)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

N_SCALES, N_ROUNDS, N_BISECTIONS = 8, 100, 24
#: The prior's weights are fitted as if so many more estimates were known to be zero.
N_ZEROS = 9


class Normals(NamedTuple):
    """A mixture of normals for each of many quantities."""

    weights: Float[np.ndarray, "n c"]
    means: Float[np.ndarray, "n c"]
    variances: Float[np.ndarray, "n c"]

    @property
    def mean(self) -> Float[np.ndarray, " n"]:
        return (self.weights * self.means).sum(1)

    @property
    def variance(self) -> Float[np.ndarray, " n"]:
        return (self.weights * (self.variances + (self.means - self.mean[:, None]) ** 2)).sum(1)

    def below(self, value: Float[np.ndarray, " n"], sign: int = 1) -> Float[np.ndarray, " n"]:
        """The probability of lying at or below a value, or with a sign of -1 at or above it."""
        gap, spread = sign * (value[:, None] - self.means), self.variances > 0
        smooth = special.ndtr(gap / np.sqrt(np.where(spread, self.variances, 1)))
        return (self.weights * np.where(spread, smooth, gap >= 0)).sum(1).clip(max=1)

    def quantile(self, probability: float) -> Float[np.ndarray, " n"]:
        ends = self.means + special.ndtri(probability) * np.sqrt(self.variances)
        low, high = ends.min(1), ends.max(1)
        for _ in range(N_BISECTIONS):
            short = self.below(middle := (low + high) / 2) < probability
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.where((low <= 0) & (high >= 0), 0, (low + high) / 2)

    @property
    def false_sign_rate(self) -> Float[np.ndarray, " n"]:
        """The probability of not having the likelier sign, which zero has not."""
        zero = np.zeros(len(self.means))
        return np.minimum(self.below(zero), self.below(zero, -1))


def shrink(estimates: Float[np.ndarray, " n"], variances: Float[np.ndarray, " n"]) -> Normals:
    """Posteriors under a prior fitted to all: a point at zero, and normals about it.

    An estimate with infinite variance is taken to be zero. The narrowest normal is as wide as the
    most precise estimates' errors, since a narrower one could not be told from the point.
    """
    known = np.isfinite(variances)
    estimates, variances = np.where(known, estimates, 0)[:, None], np.where(known, variances, 1)
    least = np.quantile(variances[known], 0.1) if known.any() else 1.0
    most = max(4 * (estimates[:, 0] ** 2 - variances).max(), 4 * least)
    spreads = np.r_[0, np.geomspace(least, most, N_SCALES - 1)]
    total = spreads + variances[:, None]
    likelihood = special.softmax(-(estimates**2 / total + np.log(total)) / 2, axis=1) + 1e-300
    likelihood[~known] = spreads == 0
    prior, informative = np.full(N_SCALES, 1 / N_SCALES), likelihood[known]
    for _ in range(N_ROUNDS):
        prior = prior * (1 / (informative @ prior) @ informative) + N_ZEROS * (spreads == 0)
        prior /= prior.sum()
    weights, kept = likelihood * prior, spreads / total
    return Normals(
        weights / weights.sum(1, keepdims=True), kept * estimates, kept * variances[:, None]
    )
