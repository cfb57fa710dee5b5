"""The subjects, clusters and covariates that enter a regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from ...analysis.class_scores import separating
from ..inputs import Cohort, Request
from .likelihoods import Vector, summing

#: A straight line may give a subject no weight. It gets at least this share of the average.
LEAST_WEIGHT = 0.02


class Term(NamedTuple):
    """A column of the design: ``scale`` units of a number, or a level against the ``baseline``."""

    covariate: str
    name: str
    scale: float
    baseline: str | None = None


def distance(values: Vector, covariance: Float[np.ndarray, "p p"]) -> float:
    """Wald's statistic."""
    return float(values @ np.linalg.pinv(covariance, hermitian=True) @ values)


@dataclass(frozen=True, eq=False)
class Sample:
    """What a regression is fitted to.

    Attributes
    ----------
    used
        Which of the cohort's subjects these are.
    clusters
        The clusters that are compared, from 0, with the reference first.
    design
        The terms, centred. Numbers are divided by two sds, which puts them on the scale of levels.
    weights, groups
        The sampling weights, which average 1; and the sites or families, numbered from 0.
    """

    cohort: Cohort
    request: Request
    used: Bool[np.ndarray, " N"]
    clusters: Int[np.ndarray, " K"]
    design: Float[np.ndarray, "n terms"]
    terms: tuple[Term, ...]
    covariates: tuple[str, ...]
    weights: Float[np.ndarray, " n"]
    groups: Int[np.ndarray, " n"] | None
    notes: tuple[str, ...]

    @property
    def two_step(self) -> bool:
        return self.request.correction == "two-step"

    @property
    def robust(self) -> bool:
        """Whether the information says too little of the variance, and a sandwich is needed."""
        return self.groups is not None or self.request.weights is not None

    @property
    def df(self) -> float:
        return np.inf if self.groups is None else float(self.groups.max())

    @property
    def assigned(self) -> Float[np.ndarray, "n K"]:
        """The labels, as if they were certain."""
        return (self.cohort.classes.labels[self.used, None] == self.clusters).astype(float)

    @property
    def _possible(self) -> Float[np.ndarray, "n K"]:
        chances = self.cohort.classes.probabilities[np.ix_(self.used, self.clusters)]
        return chances + 1e-12 * self.assigned

    @cached_property
    def _directions(self) -> Float[np.ndarray, "d r"]:
        chances = self._possible / self._possible.sum(1, keepdims=True)
        return separating(chances, self.cohort.classes.scores[self.used]) / 2

    @cached_property
    def scores(self) -> Float[np.ndarray, "n r"]:
        """The factor scores along which the clusters differ, on the scale of the design."""
        scores = self.cohort.classes.scores[self.used] @ self._directions
        return scores - scores.mean(0)

    @cached_property
    def probabilities(self) -> Float[np.ndarray, "n K"]:
        """Of the clusters, of which being in the sample, or weighing much, may also tell."""
        classes, weights = self.cohort.classes, np.zeros(len(self.used))
        weights[self.used], scores = self.weights, classes.scores @ self._directions
        line = np.linalg.lstsq(np.c_[classes.probabilities, scores], weights - weights.mean())[0]
        slopes = line[classes.probabilities.shape[1] :]
        expected = (
            1 + (line[self.clusters] + (scores[self.used] @ slopes)[:, None]) / weights.mean()
        )
        chances = self._possible * np.maximum(expected, LEAST_WEIGHT)
        return chances / chances.sum(1, keepdims=True)

    @property
    def evidence(self) -> Float[np.ndarray, "n K"]:
        """The likelihood of each subject's measurements in each cluster, up to a factor."""
        if self.two_step:
            shares = self.cohort.classes.probabilities[:, self.clusters].mean(0)
            return self._possible / (shares + 1e-12)
        return self.probabilities / np.average(self.probabilities, 0, self.weights)

    def doubt(
        self, contrasts: Float[np.ndarray, "rows K-1"], slopes: Float[np.ndarray, "rows r"]
    ) -> Float[np.ndarray, "rows K-1"]:
        """What doubt about the probabilities adds to the variance of these contrasts."""
        values, (first, *others) = np.zeros((len(slopes), len(self.cohort.names))), self.clusters
        values[:, others], r = contrasts, 0 if self.two_step else slopes.shape[1]
        variances = [
            self.cohort.classes.doubt(row, first, self._directions[:, :r], own[:r])
            for row, own in zip(values, slopes, strict=True)
        ]
        return np.array(variances)[:, others]

    def solver(self, design: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p n"]:
        """The matrix that takes a response to its weighted least-squares coefficients."""
        root = np.sqrt(self.weights)
        return np.linalg.pinv(design * root[:, None], rcond=1e-10) * root

    def sandwich(self, influence: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "p p"]:
        """The covariance of a sum over subjects, who are independent unless they share a group."""
        if self.groups is None:
            return influence.T @ influence
        totals = summing(self.groups, int(self.df) + 1) @ influence
        return totals.T @ totals * (self.df + 1) / self.df

    def p_value(self, statistic: float, count: int) -> float:
        """Of a chi-squared statistic. With groups, its variance has few degrees of freedom."""
        if self.groups is None:
            return float(stats.chi2.sf(statistic, count))
        return float(stats.f.sf(statistic / count, count, self.df))

    def wald(self, values: Vector, covariance: Float[np.ndarray, "p p"]) -> float:
        """The p-value for these values' being 0, or NaN if there are none."""
        return self.p_value(distance(values, covariance), len(values)) if len(values) else np.nan
