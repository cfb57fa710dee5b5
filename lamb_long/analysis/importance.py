"""How much of each feature's variation the clusters account for.

The measure is Nakagawa and Schielzeth's marginal R², with the cluster as the predictor. A trend
basis is orthonormal on the observed times, so the variances of its coefficients add up to the
variance of the trajectory. Levels and trends are shares of one total, noise included: a slope
that hardly varies scores nothing, however much of that little lies between clusters.
"""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..data import Panel
from .snapshots import Clusters, FeatureDraws, by_feature, summarise

LOGISTIC_VARIANCE = np.pi**2 / 3


def _noise(draws: FeatureDraws, panel: Panel) -> Float[np.ndarray, " S"] | float:
    """The variance of one measurement around its predictor, on the predictor's scale."""
    rows, name = panel.rows(draws.position), draws.feature.family
    if name == "gaussian":
        return np.exp(2 * draws.own[0])
    if name == "student_t":  # The inverse Fisher information, finite where the variance is not.
        df = 1 + np.exp(draws.own[1])
        return np.exp(2 * draws.own[0]) * (df + 3) / (df + 1)
    if draws.family.has_exposure:
        dispersion = np.exp(draws.own[0]) if name == "negative_binomial" else 0.0
        return np.log1p(1 / panel.value[rows].mean() + dispersion)
    return draws.family.n_predictors * LOGISTIC_VARIANCE / panel.size[rows].mean()


def feature_importance(panel: Panel, snapshots: xr.Dataset, clusters: Clusters) -> pd.DataFrame:
    """Each feature's between-cluster share of variance, split into level and trend."""
    shares = clusters.shares / clusters.shares.sum(1, keepdims=True)
    offsets = clusters.means - np.einsum("sk,skd->sd", shares, clusters.means)[:, None]
    between = np.einsum("sk,skd,ske->sde", shares, offsets, offsets)
    within = np.einsum("sk,skde->sde", shares, clusters.covariances)
    level, trend = np.empty((2, len(shares), len(panel.schema.features)))
    for draws in by_feature(snapshots, panel.schema):
        apart, shared = (
            ((draws.loadings @ covariance[:, None]) * draws.loadings).sum(-1)
            for covariance in (between, within)
        )
        total = (apart + shared + draws.variances).sum((1, 2)) + _noise(draws, panel)
        level[:, draws.position] = apart[..., 0].sum(1) / total
        trend[:, draws.position] = apart[..., 1:].sum((1, 2)) / total
    columns: dict[str, np.ndarray] = {}
    for name, values in {"importance": level + trend, "level": level, "trend": trend}.items():
        prefix = "" if name == "importance" else f"{name}_"
        labels = (name, f"{prefix}lower", f"{prefix}upper")
        columns |= dict(zip(labels, summarise(values).values(), strict=True))
    index = pd.Index([feature.name for feature in panel.schema.features], name="feature")
    return pd.DataFrame(columns, index).sort_values("importance", ascending=False, kind="stable")
