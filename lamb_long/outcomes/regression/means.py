"""A numeric outcome's mean in each cluster.

Given a subject's measurements, its expected outcome is Σ_k q_k μ_k + xγ, whatever the outcome's
distribution. So least squares on the probabilities q finds the means, and skew cannot pull
subjects between clusters as it can in a likelihood. Without covariates, this is the method of
Bolck, Croon and Hagenaars (2004) with proportional assignment.

If the factor scores u are regressors too, the μ_k are means at equal scores. The regression on the
true clusters leaves u out, and so adds its slopes times the regression of u on those clusters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from ..effects import DIFFERENCE, Effects
from .chances import Chances, Gradients
from .sample import Sample
from .tables import Estimates, Fitted, tabulate


class _Means(NamedTuple):
    """At the covariates' average, with the degrees of freedom of each one's variance.

    ``shared`` says that the variances come from the same groups, and so have one df between them.
    """

    values: Float[np.ndarray, " K"]
    covariance: Float[np.ndarray, "K K"]
    df: Float[np.ndarray, " K"]
    shared: bool
    covariates: Estimates

    @property
    def variances(self) -> Float[np.ndarray, " K"]:
        return np.diag(self.covariance)

    def differences(self, doubt: Float[np.ndarray, " K-1"] | float = 0.0) -> Estimates:
        """From the first, with Welch and Satterthwaite's degrees of freedom."""
        own = self.variances + 1e-150
        share = own[1:] / (own[1:] + own[0])
        df = 1 / (share**2 / self.df[1:] + (1 - share) ** 2 / self.df[0])
        df = self.df[1:] if self.shared else df
        variances = np.maximum(own[1:] + own[0] - 2 * self.covariance[0, 1:], 0) + doubt
        return Estimates((self.values[1:] - self.values[0])[None], variances[None], df=df[None])

    def p_value(self, doubt: Float[np.ndarray, " K-1"]) -> float:
        """Welch's (1951) test, with the covariance between the means allowed for."""
        count = len(self.values)
        contrasts = np.eye(count)[1:] - np.eye(count)[0]
        floor = 1e-12 * self.variances.max() + 1e-24
        covariance = contrasts @ (self.covariance + floor * np.eye(count)) @ contrasts.T
        covariance += np.diag(doubt)
        gaps, weights = contrasts @ self.values, 1 / (self.variances + floor)
        if self.shared:
            statistic = gaps @ np.linalg.solve(covariance, gaps)
            return float(stats.f.sf(statistic / (count - 1), count - 1, self.df[0]))
        noise = ((1 - weights / weights.sum()) ** 2 / self.df).sum() / (count**2 - 1)
        statistic = gaps @ np.linalg.solve(covariance, gaps) / (1 + 2 * (count - 2) * noise)
        return float(stats.f.sf(statistic / (count - 1), count - 1, 1 / (3 * noise)))


class _Line(NamedTuple):
    """The means and the covariates' slopes, as ``solver @ y``; and the errors of each subject."""

    values: Float[np.ndarray, " p"]
    solver: Float[np.ndarray, "p n"]
    influence: Float[np.ndarray, "n p"]
    residuals: Float[np.ndarray, " n"]


def _line(
    sample: Sample,
    chances: Float[np.ndarray, "n K"],
    scores: Float[np.ndarray, "n r"],
    y: Float[np.ndarray, " n"],
) -> _Line:
    x, weights, k = sample.design, sample.weights, chances.shape[1]
    expected, design = np.c_[chances, x], np.c_[chances, x, scores]
    solver, p = sample.solver(design), expected.shape[1]
    coefficients, squares = solver @ y, (expected.T * weights) @ expected
    squares[:k, :k] = np.diag(weights @ chances)  # A true indicator is its own square.
    inverse = np.linalg.pinv(squares, hermitian=True)
    omitted, slopes = inverse @ (expected.T * weights) @ scores, coefficients[p:]
    shift, solver = omitted @ slopes, solver[:p] + omitted @ solver[p:]
    left = weights[:, None] * chances * ((scores @ slopes - x @ shift[k:])[:, None] - shift[:k])
    residuals = y - design @ coefficients
    influence = (solver * residuals).T + np.c_[left, x * left.sum(1, keepdims=True)] @ inverse
    return _Line(coefficients[:p] + shift, solver, influence, residuals)


def _least_squares(sample: Sample, y: Float[np.ndarray, " n"], chances: Chances | None) -> _Means:
    """On the ``chances``, or else the labels.

    Errors are HC2, as the variance differs by cluster and with the doubt about a subject's. Those
    by group have the usual factor for the degrees of freedom instead.
    """
    q = sample.assigned if chances is None else chances.values
    scores = sample.scores[:, :0] if chances is None or sample.two_step else sample.scores
    line, design, k = _line(sample, q, scores, y), np.c_[q, sample.design], q.shape[1]
    (n, p), influence, extra = design.shape, line.influence, np.zeros(1)
    spare, grouped = 1 - (design * sample.solver(design).T).sum(1), sample.groups is not None
    if grouped:
        influence, df = influence * np.sqrt((n - 1) / max(n - p, 1)), np.full(p, sample.df)
    else:  # The only subject at some level has no residual, and takes the pooled variance.
        pooled = line.solver.T * np.sqrt(line.residuals @ line.residuals / max(n - p, 1))
        own = influence / np.sqrt(np.maximum(spare, 1e-8))[:, None]
        influence = np.where(spare[:, None] > 1e-8, own, pooled)
        df = (line.solver**2).sum(1) ** 2 / (line.solver**4 / np.maximum(spare, 0.5)).sum(1)
    if chances is not None:
        carried = chances.carried(lambda other: _line(sample, other, scores, y).values)
        if sample.two_step and not sample.robust:
            extra = carried.covariance
        else:
            influence = influence + carried.influence
    covariance, df = sample.sandwich(influence) + extra, np.maximum(df, 1)
    slopes = Estimates(line.values[None, k:], np.diag(covariance)[None, k:], df=df[None, k:])
    return _Means(line.values[:k], covariance[:k, :k], df[:k], grouped, slopes)


def _compare(
    sample: Sample, y: np.ndarray, chances: Chances, means: _Means, naive: _Means, scale: float
) -> Fitted:
    gradients = Gradients.of(sample, np.c_[chances.values, sample.design], y[:, None])
    (doubt,) = sample.doubt(means.differences().values, gradients.slopes.T)
    p_value = means.p_value(doubt * (not sample.two_step))
    return Fitted(
        means.differences(doubt).times(scale),
        naive.differences().times(scale),
        [p_value],
        p_value,
        "Wald test of equal means" if means.shared else "Welch's test of equal means",
        gradients.p_value(sample),
        means.covariates.times(scale),
    )


def compare_means(
    sample: Sample, name: str, values: Float[np.ndarray, " N"], notes: Sequence[str]
) -> tuple[pd.DataFrame, Effects]:
    """The table of means by cluster, and their differences."""
    labels, y, fitted = sample.cohort.classes.labels, values[sample.used], Fitted.nothing(sample, 1)
    index = pd.RangeIndex(len(sample.cohort.names))
    table = pd.DataFrame(np.nan, index, ["subjects", "mean", "lower", "upper", "uncorrected"])
    # A cluster that is too small for the regression shows its plain average.
    shown = sample.used | (~np.isin(labels, sample.clusters) & ~np.isnan(values))
    table["subjects"] = np.bincount(labels[shown], minlength=len(index))
    table["uncorrected"] = pd.Series(values[shown]).groupby(labels[shown]).mean()
    if len(y):
        centre, scale = y.mean(), y.std() or 1.0
        y, rows = (y - centre) / scale, sample.clusters
        chances = Chances(sample) if len(rows) > 1 else None
        means, naive = _least_squares(sample, y, chances), _least_squares(sample, y, None)
        ends = Estimates(means.values, means.variances, df=means.df).interval()
        columns = np.stack([means.values, *ends, naive.values], 1)
        table.loc[rows, table.columns[1:]] = centre + scale * columns
        if chances is not None and y.any():
            fitted = _compare(sample, y, chances, means, naive, scale)
    table.index = sample.cohort.names
    return table, tabulate(sample, fitted, [name], DIFFERENCE, f"in mean {name}", notes)
