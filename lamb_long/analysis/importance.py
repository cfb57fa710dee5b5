"""How much of each feature's variation the clusters account for.

The measure is Nakagawa and Schielzeth's marginal R², with the cluster as the predictor. A trend
basis is orthonormal on the observed times, so the variances of its coefficients add up to the
variance of the trajectory. Levels and trends are shares of one total, noise included: a slope
that hardly varies scores nothing, however much of that little lies between clusters.

A volatile feature's noise is itself something that clusters can account for. Its share of the
total is credited to them as far as they explain the size of one residual, log |σz|.
"""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..data import Panel
from ..kernels.model.families import CENSORED_DF
from .snapshots import Clusters, FeatureDraws, by_feature, summarise

LOGISTIC_VARIANCE = np.pi**2 / 3
#: The variance of log |z| for a standard normal z.
LOG_NOISE_VARIANCE = np.pi**2 / 8


def _noise(
    draws: FeatureDraws, panel: Panel, log_sd: Float[np.ndarray, " S"] | None
) -> Float[np.ndarray, " S"] | float:
    """The variance of one measurement around its predictor, on the predictor's scale.

    ``log_sd`` is that of a volatile feature's root mean square σ.
    """
    rows, name = panel.rows(draws.position), draws.feature.family
    if draws.family.continuous:
        variance = np.exp(2 * (draws.own[0] if log_sd is None else log_sd))
        if name == "gaussian":
            return variance
        df = CENSORED_DF if draws.family.censored else 1 + np.exp(draws.own[-1])
        # The inverse Fisher information, which is finite where the variance is not.
        return variance * (df + 3) / (df + 1)
    if draws.family.has_exposure:
        dispersion = np.exp(draws.own[0]) if name == "negative_binomial" else 0.0
        return np.log1p(1 / panel.value[rows].mean() + dispersion)
    return draws.family.n_predictors * LOGISTIC_VARIANCE / panel.size[rows].mean()


def feature_importance(panel: Panel, snapshots: xr.Dataset, clusters: Clusters) -> pd.DataFrame:
    """Each feature's between-cluster share of variance, split into level, trend and volatility."""
    shares = clusters.shares / clusters.shares.sum(1, keepdims=True)
    centre = np.einsum("sk,skd->sd", shares, clusters.means)
    offsets = clusters.means - centre[:, None]
    between = np.einsum("sk,skd,ske->sde", shares, offsets, offsets)
    within = np.einsum("sk,skde->sde", shares, clusters.covariances)
    level, trend, volatility = np.zeros((3, len(shares), len(panel.schema.features)))
    for draws in by_feature(snapshots, panel.schema):
        apart, shared = (
            ((draws.loadings @ covariance[:, None]) * draws.loadings).sum(-1)
            for covariance in (between, within)
        )
        spread, b, log_sd = apart + shared + draws.variances, draws.feature.trend.size, None
        if draws.feature.volatile:
            log_sd = draws.means[:, 0, b] + (draws.loadings[:, 0, b] * centre).sum(-1)
            log_sd += spread[:, 0, b]
        noise = _noise(draws, panel, log_sd)
        total = spread[..., :b].sum((1, 2)) + noise
        level[:, draws.position] = apart[..., 0].sum(1) / total
        trend[:, draws.position] = apart[..., 1:b].sum((1, 2)) / total
        if draws.feature.volatile:
            explained = apart[:, 0, b] / (spread[:, 0, b] + LOG_NOISE_VARIANCE)
            volatility[:, draws.position] = explained * noise / total
    parts = {"importance": level + trend + volatility, "level": level, "trend": trend}
    if any(feature.volatile for feature in panel.schema.features):
        parts["volatility"] = volatility
    columns: dict[str, np.ndarray] = {}
    for name, values in parts.items():
        prefix = "" if name == "importance" else f"{name}_"
        labels = (name, f"{prefix}lower", f"{prefix}upper")
        columns |= dict(zip(labels, summarise(values).values(), strict=True))
    index = pd.Index([feature.name for feature in panel.schema.features], name="feature")
    return pd.DataFrame(columns, index).sort_values("importance", ascending=False, kind="stable")
