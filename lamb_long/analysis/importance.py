"""How much of each feature's variation the clusters account for.

The measure is Nakagawa and Schielzeth's marginal R², with the cluster as the predictor. A trend
basis is orthonormal on the observed times, so the variances of its coefficients add up to the
variance of the trajectory. Levels and trends are shares of one total, noise included: a slope
that hardly varies scores nothing, however much of that little lies between clusters.

A volatile feature's noise is itself something that clusters can account for. Its share of the
total is credited to them as far as they explain the size of one residual, log |σz|.

A censored feature's variances are those of what would be written down. Differences beyond a limit
are never seen, and the model can only extrapolate them.
"""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ..data import Panel
from ..families.entry import Measured
from ..model.elementwise import named_parameters
from ..model.parameters import FeatureDraws, by_feature
from .recording import censored_moments, check_scale, modelled_limits
from .snapshots import Clusters, predictors, summarise

#: The variance of log |z| for a standard normal z.
LOG_NOISE_VARIANCE = np.pi**2 / 8
#: A censored feature's variances are averaged over so many quantiles of its times.
N_TIMES = 24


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


def _as_observed(
    draws: FeatureDraws, panel: Panel, clusters: Clusters, noise: Float[np.ndarray, " S"] | float
) -> Float[np.ndarray, "2 S"]:
    """The shares of a censored feature's level and trend. Far from a limit they are as usual."""
    ends, rows = modelled_limits(panel, draws.position), panel.rows(draws.position)
    quantiles = np.quantile(panel.time[rows], (np.arange(N_TIMES) + 0.5) / N_TIMES)
    times, counts = np.unique(quantiles, return_counts=True)
    weights, shares = counts / N_TIMES, (clusters.shares.T / clusters.shares.sum(1))[..., None]
    moments = [
        censored_moments(centre[0], np.sqrt(spread[..., 0, 0] + np.reshape(noise, (-1, 1))), ends)
        for centre, spread in predictors(draws, clusters, times)
    ]
    means, variances = np.stack(moments, 1)
    offsets = means - (shares * means).sum(0)
    levels = offsets @ weights[:, None]
    level, trend, within = (
        (shares * each).sum(0) @ weights
        for each in (levels**2 * np.ones(len(times)), (offsets - levels) ** 2, variances)
    )
    return np.stack([level, trend]) / (level + trend + within + 1e-12 * draws.feature.scale**2)


def feature_importance(
    panel: Panel, snapshots: xr.Dataset, clusters: Clusters, scale: str = "observed"
) -> pd.DataFrame:
    """Each feature's between-cluster share of variance, split into level, trend and volatility."""
    observed = check_scale(scale)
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
        if observed and draws.feature.censored:
            seen = _as_observed(draws, panel, clusters, noise)
            level[:, draws.position], trend[:, draws.position] = seen
            # Only exact values show the noise, and it is part of what the means leave over.
            exact = np.mean(panel.side[panel.rows(draws.position)] == 0)
            volatility[:, draws.position] = np.minimum(
                exact * volatility[:, draws.position], 1 - seen.sum(0)
            )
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


def differ_in_spread(importance: pd.DataFrame) -> list[str]:
    """The features whose importance lies mostly in volatility, which no mean shows."""
    volatility = importance.get("volatility", 0)
    return importance.index[volatility > (importance["importance"] / 2).clip(0.02)].tolist()
