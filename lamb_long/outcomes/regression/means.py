"""A numeric outcome's mean in each cluster.

Given a subject's measurements, its expected outcome is Σ_k q_k μ_k + xγ, whatever the outcome's
distribution. So least squares on the probabilities q finds the means, and skew cannot pull
subjects between clusters as it can in a likelihood. Without covariates, this is the method of
Bolck, Croon and Hagenaars (2004) with proportional assignment.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats
from statsmodels.regression.linear_model import OLS

from ..effects import DIFFERENCE, Effects
from .membership import Chances
from .sample import Sample
from .tables import Estimates, Fitted, tabulate


class _Means(NamedTuple):
    """At the covariates' average, with the degrees of freedom of each one's variance."""

    values: Float[np.ndarray, " K"]
    covariance: Float[np.ndarray, "K K"]
    df: Float[np.ndarray, " K"]

    @property
    def variances(self) -> Float[np.ndarray, " K"]:
        return np.diag(self.covariance)

    def differences(self) -> Estimates:
        """From the first, with Welch and Satterthwaite's degrees of freedom."""
        own = self.variances + 1e-150
        share = own[1:] / (own[1:] + own[0])
        df = 1 / (share**2 / self.df[1:] + (1 - share) ** 2 / self.df[0])
        variances = np.maximum(own[1:] + own[0] - 2 * self.covariance[0, 1:], 0)
        return Estimates((self.values[1:] - self.values[0])[None], variances[None], df=df[None])

    def p_value(self) -> float:
        """Welch's (1951) test, with the covariance between the means allowed for."""
        count = len(self.values)
        contrasts = np.eye(count)[1:] - np.eye(count)[0]
        floor = 1e-12 * self.variances.max() + 1e-24
        covariance = contrasts @ (self.covariance + floor * np.eye(count)) @ contrasts.T
        gaps, weights = contrasts @ self.values, 1 / (self.variances + floor)
        noise = ((1 - weights / weights.sum()) ** 2 / self.df).sum() / (count**2 - 1)
        statistic = gaps @ np.linalg.solve(covariance, gaps) / (1 + 2 * (count - 2) * noise)
        return float(stats.f.sf(statistic / (count - 1), count - 1, 1 / (3 * noise)))


def _least_squares(
    chances: Float[np.ndarray, "n K"], design: Float[np.ndarray, "n c"], y: Float[np.ndarray, " n"]
) -> _Means:
    """With HC2 errors: the variance differs by cluster, and with the doubt about a subject's."""
    model, count = OLS(y, np.c_[chances, design], hasconst=True), chances.shape[1]
    fit = model.fit()
    spare, weights = 1 - (model.exog * model.pinv_wexog.T).sum(1), model.pinv_wexog[:count]
    # The only subject at some level has no residual, and takes the pooled variance.
    squares = np.where(spare > 1e-8, fit.resid**2 / np.maximum(spare, 1e-8), fit.scale)
    covariance = (weights * squares) @ weights.T
    df = (weights**2).sum(1) ** 2 / (weights**4 / np.maximum(spare, 0.5)).sum(1)
    return _Means(fit.params[:count], covariance, np.maximum(df, 1))


def _corrected(sample: Sample, y: Float[np.ndarray, " n"]) -> _Means:
    if len(sample.clusters) == 1:
        return _least_squares(sample.assigned, sample.design, y)
    chances = Chances(sample)
    means = _least_squares(chances.values, sample.design, y)
    carried = chances.carried(
        lambda other: np.linalg.lstsq(np.c_[other, sample.design], y)[0][: len(means.values)]
    )
    return means._replace(covariance=means.covariance + carried)


def compare_means(
    sample: Sample, name: str, values: Float[np.ndarray, " N"], notes: Sequence[str]
) -> tuple[pd.DataFrame, Effects]:
    """The table of means by cluster, and their differences."""
    labels, y, fitted = sample.classes.labels, values[sample.used], Fitted.nothing(sample, 1)
    index = pd.RangeIndex(len(sample.names))
    table = pd.DataFrame(np.nan, index, ["subjects", "mean", "lower", "upper", "uncorrected"])
    # A cluster that is too small for the regression shows its plain average.
    shown = sample.used | (~np.isin(labels, sample.clusters) & ~np.isnan(values))
    table["subjects"] = np.bincount(labels[shown], minlength=len(index))
    table["uncorrected"] = pd.Series(values[shown]).groupby(labels[shown]).mean()
    if len(y):
        centre, scale = y.mean(), y.std() or 1.0
        y, rows = (y - centre) / scale, sample.clusters
        means, naive = _corrected(sample, y), _least_squares(sample.assigned, sample.design, y)
        ends = Estimates(means.values, means.variances, df=means.df).interval()
        columns = np.stack([means.values, *ends, naive.values], 1)
        table.loc[rows, table.columns[1:]] = centre + scale * columns
        if len(rows) > 1 and y.any():
            corrected, uncorrected = (
                part._replace(values=scale * part.values, variances=scale**2 * part.variances)
                for part in (means.differences(), naive.differences())
            )
            p_value = means.p_value()
            fitted = Fitted(
                corrected, uncorrected, [p_value], p_value, "Welch's test of equal means"
            )
    table.index = sample.names
    return table, tabulate(sample, fitted, [name], DIFFERENCE, f"in mean {name}", notes)
