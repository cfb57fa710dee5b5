"""Maximum-likelihood estimates with all their variance, and their tests."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .chances import Carried, Chances
from .likelihoods import Likelihood, Scores
from .maximum import Maximum, maximise
from .sample import Sample, distance
from .tables import Estimates


class Solution(NamedTuple):
    """A maximum, the scores there, and a covariance that has what the information lacks."""

    fit: Maximum
    scores: Scores
    covariance: Float[np.ndarray, "p p"]
    shape: tuple[int, int]

    def estimates(self, df: float) -> Estimates:
        """All the coefficients, as a table."""
        parts = self.fit.coefficients, np.diag(self.covariance), self.fit.separated
        values, variances, separated = (x.reshape(self.shape) for x in parts)
        return Estimates(values, variances, separated, df)

    def widened(self, variances: Float[np.ndarray, "rows columns"]) -> "Solution":
        """With these further variances."""
        return self._replace(covariance=self.covariance + np.diag(variances.ravel()))

    def wald(self, sample: Sample, tested: Bool[np.ndarray, "rows columns"]) -> float:
        """The p-value for some coefficients' being 0."""
        which = tested.ravel()
        return sample.wald(self.fit.coefficients[which], self.covariance[np.ix_(which, which)])

    def likelihood_ratio(
        self, sample: Sample, smaller: Maximum, tested: Bool[np.ndarray, "rows columns"]
    ) -> float:
        """The p-value for the coefficients that a smaller model lacks.

        Unless the likelihood is that of the data, the statistic moves towards Wald's on the whole
        covariance, as far as that exceeds what the information gives.
        """
        statistic, which = 2 * (self.fit.log_likelihood - smaller.log_likelihood), tested.ravel()
        if sample.robust or not sample.two_step:
            whole, plain = (
                distance(self.fit.coefficients[which], covariance[np.ix_(which, which)])
                for covariance in (self.covariance, self.fit.covariance)
            )
            share = whole / plain if plain > 0 else 1.0
            statistic = whole + share * min(share, 1) * (statistic - plain)
        return sample.p_value(statistic, int(which.sum()))


def at_least(
    first: Float[np.ndarray, "p p"], second: Float[np.ndarray, "p p"]
) -> Float[np.ndarray, "p p"]:
    """A covariance that is in no direction less than either."""
    sizes, axes = np.linalg.eigh(second - first)
    return first + axes * np.maximum(sizes, 0) @ axes.T


def _influence(scores: Scores, effects: np.ndarray, chances: Chances | None) -> Carried:
    """Each subject's whole influence, if each row moves the estimate by its ``effects``."""
    rows = scores.rows
    own = scores.means(rows.weights[:, None] * effects)
    if chances is None:
        return Carried(own, *np.zeros((2, own.shape[1], own.shape[1])))
    levers = scores.levers(effects)
    carried = chances.carried(lambda q: np.log(q[rows.subject, rows.cluster] + 1e-300) @ levers)
    return carried._replace(influence=own + carried.influence)


def _sandwich(sample: Sample, fit: Maximum, influence: np.ndarray) -> Float[np.ndarray, "p p"]:
    """Residuals vanish under separation, so there the prior's variance stays."""
    return sample.sandwich(influence) + np.diag(np.diag(fit.covariance) * fit.separated)


def solve(
    sample: Sample, likelihood: Likelihood, constant: int | None, chances: Chances | None = None
) -> Solution:
    """A likelihood's own coefficients. It may rest on ``chances`` that were estimated."""
    fit = maximise(likelihood, constant)
    scores = likelihood.scores(fit.coefficients)
    found = _influence(scores, scores.values @ fit.covariance, chances)
    covariance = fit.covariance + found.covariance
    if sample.robust:
        covariance = _sandwich(sample, fit, found.influence)
    return Solution(fit, scores, covariance, likelihood.shape)


def solve_imputed(
    sample: Sample,
    likelihood: Likelihood,
    constant: int | None,
    chances: Chances,
    working: Solution | None = None,
) -> Solution:
    """The regression on the true clusters, as imputed by ``chances`` and a ``working`` model.

    Its variance is what the information would give if they were known, and what the sandwich of
    all the steps has beyond the sandwich of that one.
    """
    fit = maximise(likelihood, constant)
    scores = likelihood.scores(fit.coefficients)
    effects = known = scores.values @ fit.covariance
    if working is not None:
        slopes = working.scores.values.T @ scores.levers(known)
        effects = known + working.scores.values @ (working.fit.covariance @ slopes)
    influence, _, shortfall = _influence(scores, effects, chances)
    if sample.robust:
        return Solution(fit, scores, _sandwich(sample, fit, influence), likelihood.shape)
    added = influence.T @ influence + shortfall - (known.T * scores.shares) @ known
    return Solution(fit, scores, at_least(fit.covariance, fit.covariance + added), likelihood.shape)
