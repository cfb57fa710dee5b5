"""Each cluster's average course of a feature, on the scale of the measurements."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from ..data import Feature, Schema
from ..data.messages.phrases import suggestion
from ..errors import InputError
from ..families.entry import NormalPredictor
from ..model.elementwise import N_SOBOL_NODES, average, hermite_nodes, named_parameters
from ..model.parameters import FeatureDraws, by_feature
from ..runtime import memory
from .findings import Findings
from .recording import (
    Limit,
    censored_moments,
    check_scale,
    largest_share,
    modelled_limits,
    possible_range,
)
from .snapshots import ClusterPredictor, predictors, summarise

N_TIMES = 25
#: Quadrature nodes for a subject's volatility, and for the scale that makes a normal a t.
N_VOLATILITY_NODES, N_TAIL_NODES = 24, 7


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


def _censored_mean(
    draws: FeatureDraws, normal: ClusterPredictor, ends: list[Limit]
) -> Float[np.ndarray, "1 S T"]:
    """The mean of what is written, over subjects and noise.

    A measurement is normal given its noise's sd. That varies by subject if the feature is volatile,
    and by measurement if its noise is Student's t.
    """
    centre, covariance = normal.centre, normal.covariance
    own = named_parameters(draws.family, draws.own)
    variance, subjects, tails = covariance[..., 0, 0], [], [(1.0, 1.0)]
    if draws.feature.volatile:
        spread = np.sqrt(covariance[..., 1, 1])
        slope = covariance[..., 0, 1] / spread
        variance = variance - slope**2
        for z, weight in zip(*hermite_nodes(N_VOLATILITY_NODES), strict=True):
            subjects.append((weight, centre[0] + slope * z, np.exp(centre[1] + spread * z)))
    else:
        subjects.append((1.0, centre[0], own["residual_sd"][:, None]))
    if (df := own.get("degrees_of_freedom")) is not None:
        df, (nodes, weights) = np.reshape(df, (-1, 1)), hermite_nodes(N_TAIL_NODES)
        inflations = (df / special.chdtri(df, special.ndtr(z)) for z in nodes)
        tails = list(zip(weights, inflations, strict=True))
    total = np.zeros_like(variance)
    for (weight, mean, sd), (share, inflation) in product(subjects, tails):
        sd = np.sqrt(variance + sd**2 * inflation)
        total += weight * share * censored_moments(mean, sd, ends)[0]
    return total[None]


def _mean_share(normal: ClusterPredictor, most: float) -> Float[np.ndarray, "1 S T"]:
    """The mean of a lognormal rate that stops at ``most``. The unseen tail would swamp the rest."""
    centre, sd = normal.centre - np.log(most), np.sqrt(normal.covariance[..., 0, 0])
    below = np.exp(centre + sd**2 / 2 + special.log_ndtr(-centre / sd - sd))
    return most * (below + special.ndtr(centre / sd))


def _latent_mean(draws: FeatureDraws, normal: ClusterPredictor) -> Float[np.ndarray, "levels S T"]:
    if draws.feature.volatile:
        normal = ClusterPredictor(normal.centre[:1], normal.covariance[..., :1, :1])
    integrate = partial(average, draws.family, *normal, draws.own[..., None])
    return draws.feature.entry.mean(NormalPredictor(*normal, integrate))


def _expected(
    fit: Findings, draws: FeatureDraws, times: Float[np.ndarray, " T"], observed: bool
) -> Float[np.ndarray, "S K levels T"]:
    """The mean over each cluster's subjects, which for a curved link is not its centre's mean.

    A transformed feature is averaged on its own scale, so a logged one gives a geometric mean.
    """
    mean: Callable[[ClusterPredictor], np.ndarray] = partial(_latent_mean, draws)
    if observed and (ends := modelled_limits(fit.panel, draws.position)):
        mean = partial(_censored_mean, draws, ends=ends)
    elif observed and (most := largest_share(fit.panel, draws.position)):
        mean = partial(_mean_share, most=most)
    means = [mean(normal).swapaxes(0, 1) for normal in predictors(draws, fit.matched, times)]
    return draws.feature.transform.inverse(np.stack(means, 1))


def check_times(times: ArrayLike, schema: Schema) -> Float[np.ndarray, " T"]:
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
    scale: str = "observed",
) -> pd.DataFrame:
    """One row for each feature, cluster, level and time."""
    panel, snapshots, clusters = fit.panel, fit.posterior.draws.snapshots, fit.matched
    schema, (count, n_clusters) = panel.schema, clusters.shares.shape
    chosen, observed = choose_features(schema, features), check_scale(scale)
    given = None if times is None else check_times(times, schema)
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
        values = _expected(fit, draws, grid, observed).reshape(count, -1)
        ends = possible_range(panel, draws.position) if observed else (-np.inf, np.inf)
        levels = reported_levels(draws.feature)
        keys = [[draws.feature.name], fit.cluster_index, levels, grid]
        index = pd.MultiIndex.from_product(keys, names=["feature", "cluster", "level", "time"])
        summary = pd.DataFrame(summarise(values.clip(*ends), interval), index)
        tables.append(summary.clip(*ends).reset_index())  # A mean's rounding may pass an end.
    table = pd.concat(tables, ignore_index=True)
    return table.drop(columns="time") if schema.time is None else table
