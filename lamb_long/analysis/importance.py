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
from ..families.entry import Measured
from ..model.elementwise import named_parameters
from ..model.parameters import FeatureDraws, by_feature
from .snapshots import Clusters, summarise

#: The variance of log |z| for a standard normal z.
LOG_NOISE_VARIANCE = np.pi**2 / 8


def _noise(
    draws: FeatureDraws, panel: Panel, log_sd: Float[np.ndarray, " S"] | None
) -> Float[np.ndarray, " S"] | float:
    """The variance of one measurement around its predictor, on the predictor's scale.

    ``log_sd`` is that of a volatile feature's root mean square σ.
    """
    rows, parameters = panel.rows(draws.position), named_parameters(draws.family, draws.own)
    if log_sd is not None:
        parameters["residual_sd"] = np.exp(log_sd)
    measured = Measured(panel.value[rows], panel.size[rows], draws.family.n_predictors, parameters)
    return draws.feature.entry.noise(measured)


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
