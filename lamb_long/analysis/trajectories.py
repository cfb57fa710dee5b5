"""Each cluster's average course of a feature, on the scale of the measurements."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..data import Feature, Schema
from ..data.messages.phrases import suggestion
from ..errors import InputError
from ..families.entry import NormalPredictor
from ..model.elementwise import N_SOBOL_NODES, average
from ..model.parameters import FeatureDraws, by_feature
from ..runtime import memory
from .findings import Findings
from .snapshots import Clusters, summarise

N_TIMES = 25


def choose_features(schema: Schema, features: str | Iterable[str] | None) -> list[int]:
    """The positions of named features, or of all."""
    positions = {feature.name: k for k, feature in enumerate(schema.features)}
    if features is None:
        return list(positions.values())
    single = isinstance(features, str) or not isinstance(features, Iterable)
    names = [str(features)] if single else [str(name) for name in features]
    if not names:
        raise InputError("features is empty. Name at least one, or leave the argument out.")
    for name in names:
        if name not in positions:
            raise InputError(f"The fit has no feature {name!r}. {suggestion(name, positions)}")
    return [positions[name] for name in dict.fromkeys(names)]


def reported_levels(feature: Feature) -> tuple[str, ...]:
    """The levels whose probabilities describe a feature; one blank if it has no levels."""
    return feature.levels[1:] if feature.entry.values == "binary" else feature.levels or ("",)


def _expected(
    draws: FeatureDraws, clusters: Clusters, cluster: int, times: Float[np.ndarray, " T"]
) -> Float[np.ndarray, "S levels T"]:
    """The mean over a cluster's subjects, which for a curved link is not its centre's mean.

    A transformed feature is averaged on its own scale, so a logged one gives a geometric mean.
    """
    basis = np.pad(draws.feature.trend.basis(times), ((0, 0), (0, int(draws.feature.volatile))))
    count, m, b, d = draws.loadings.shape
    means = draws.means + np.einsum("smbd,sd->smb", draws.loadings, clusters.means[:, cluster])
    loadings = draws.loadings.reshape(count, m * b, d)
    spread = loadings @ clusters.covariances[:, cluster] @ loadings.mT
    spread += draws.variances.reshape(count, m * b, 1) * np.eye(m * b)
    squares = basis[:, :, None] * basis[:, None]
    covariance = np.tensordot(spread.reshape(count, m, b, m, b), squares, ((2, 4), (1, 2)))
    normal = means.swapaxes(0, 1) @ basis.T, np.moveaxis(covariance, -1, 1)
    integrate = partial(average, draws.family, *normal, draws.own[..., None])
    mean = draws.feature.entry.mean(NormalPredictor(*normal, integrate))
    return draws.feature.transform.inverse(mean).swapaxes(0, 1)


def _check_times(times: ArrayLike, schema: Schema) -> Float[np.ndarray, " T"]:
    if schema.time is None:
        raise InputError("This fit is cross-sectional, so it has no times. Leave times out.")
    values = np.ravel(times)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        unit = "the units of" if schema.clock.kind == "number" else "days since the origin of"
        raise InputError(f"times must be one or more finite numbers, in {unit} {schema.time!r}.")
    return values.astype(float)


def trajectories(
    fit: Findings,
    features: str | Iterable[str] | None,
    times: ArrayLike | None,
    interval: float,
) -> pd.DataFrame:
    """One row for each feature, cluster, level and time."""
    panel, snapshots, clusters = fit.panel, fit.posterior.draws.snapshots, fit.matched
    schema, (count, n_clusters) = panel.schema, clusters.shares.shape
    chosen = choose_features(schema, features)
    given = None if times is None else _check_times(times, schema)
    if given is not None:
        widest = max(len(schema.features[k].levels) for k in chosen)
        working = count * (n_clusters + clusters.means.shape[-1] + 4 * N_SOBOL_NODES * widest)
        needed = 8 * len(given) * (working + 16 * len(chosen) * n_clusters * max(widest, 1))
        memory.require(needed, "The table of trajectories", "Ask for fewer times or features.")
    parts = {draws.position: draws for draws in by_feature(snapshots, schema)}
    tables = []
    for draws in map(parts.__getitem__, chosen):
        seen = panel.time[panel.rows(draws.position)]
        grid = np.unique(np.linspace(seen.min(), seen.max(), N_TIMES)) if given is None else given
        values = np.stack([_expected(draws, clusters, k, grid) for k in range(n_clusters)], 1)
        levels = reported_levels(draws.feature)
        keys = [[draws.feature.name], fit.cluster_index, levels, grid]
        index = pd.MultiIndex.from_product(keys, names=["feature", "cluster", "level", "time"])
        tables.append(
            pd.DataFrame(summarise(values.reshape(count, -1), interval), index).reset_index()
        )
    table = pd.concat(tables, ignore_index=True)
    return table.drop(columns="time") if schema.time is None else table
