"""Observed against fitted values: for each measurement, and averaged by cluster and period."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import stats

from ...data import Panel
from ...posterior.clustering import Clustering
from ...runtime import memory
from .newton import Rows
from .subjects import Fitted, fit_subjects

#: Each time is a period if there are at most so many. Otherwise times are divided into fewer.
MOST_PERIODS, N_PERIODS = 12, 8


def periods(time: Rows) -> Int[np.ndarray, " n"]:
    """Each measurement's period, from 0. Divided times give about equal numbers to each."""
    edges = np.unique(time)
    if len(edges) > MOST_PERIODS:
        edges = np.unique(np.sort(time)[np.arange(1, N_PERIODS + 1) * len(time) // N_PERIODS - 1])
    return np.searchsorted(edges, time)


def _within_limits(panel: Panel, position: int, mean: Rows, sd: Rows) -> Rows:
    """The mean of a normal whose values beyond a feature's limits are moved to them."""
    side, value, moved = panel.side[panel.rows(position)], panel.modelled(position), mean.copy()
    for sign in (-1, 1):
        if (beyond := side == sign).any():
            limit = np.where(beyond, value, sign * (sign * value[beyond]).max())
            z = sign * (mean - limit) / sd
            moved -= sign * sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    return moved


def _compare(panel: Panel, fitted: Fitted, member: int) -> dict[str, np.ndarray]:
    """One feature's measurements. Continuous ones are on the scale that they are modelled on."""
    position = fitted.features[member]
    feature, rows = panel.schema.features[position], panel.rows(position)
    own = slice(*np.searchsorted(fitted.member, [member, member + 1]))
    observed, mean, size = panel.modelled(position), fitted.mean[own], panel.size[rows]
    if feature.entry.continuous:
        sd, size = feature.scale * np.sqrt(fitted.dispersion[own]), np.ones(len(mean))
        mean = _within_limits(panel, position, feature.center + feature.scale * mean, sd)
    elif feature.entry.values == "unordered":
        observed = (observed == fitted.category + 1).astype(float)
    else:
        mean = mean * size * np.exp(feature.center)
    # The score over its standard deviation is Pearson's residual. A t's weight tames it: undo that.
    weight = fitted.weight[own] + 1e-100
    exact = feature.entry.continuous & (panel.side[rows] == 0)
    standard = fitted.score[own] / np.sqrt(weight ** (1 + exact) * fitted.dispersion[own])
    return {"observed": observed, "fitted": mean, "size": size, "standardised": standard}


def _features(
    clustering: Clustering, chosen: Sequence[int]
) -> Iterator[tuple[int, str, dict[str, np.ndarray]]]:
    """The position, the category and the comparison of each chosen feature's predictors."""
    panel, snapshots = clustering.posterior.panel, clustering.posterior.draws.snapshots
    for fitted in fit_subjects(panel, snapshots, np.arange(len(panel.ids)), chosen):
        for member, position in enumerate(fitted.features):
            feature = panel.schema.features[position]
            unordered = feature.entry.values == "unordered"
            category = feature.levels[fitted.category + 1] if unordered else ""
            yield position, category, _compare(panel, fitted, member)


def _joined(
    parts: list[tuple[int, str, dict[str, np.ndarray]]],
    panel: Panel,
    chosen: Sequence[int],
    names: pd.Index,
) -> pd.DataFrame:
    """One table in the order of the chosen features, without the columns that say nothing."""
    place = {position: k for k, position in enumerate(chosen)}
    positions, categories, tables = zip(*sorted(parts, key=lambda p: place[p[0]]), strict=True)
    counts = [len(table["cluster"]) for table in tables]
    labels = {"feature": [panel.schema.features[k].name for k in positions], "category": categories}
    columns = {key: pd.Index(texts).repeat(counts) for key, texts in labels.items() if any(texts)}
    columns |= {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    table = pd.DataFrame(columns | {"cluster": names[columns["cluster"]]})
    if panel.schema.time is None:
        return table.drop(columns=["period", "start", "end", "time"], errors="ignore")
    return table


def residuals(clustering: Clustering, names: pd.Index, chosen: Sequence[int]) -> pd.DataFrame:
    """A row for each measurement, in the user's units."""
    panel, parts = clustering.posterior.panel, []
    needed = 200 * int(panel.counts[list(chosen)].sum())
    memory.require(needed, "The table of residuals", "Ask for fewer features, or by_period=True.")
    for position, category, found in _features(clustering, chosen):
        feature, rows = panel.schema.features[position], panel.rows(position)
        observed = found["observed"] if category else panel.recorded(position)
        fitted, subject = feature.transform.inverse(found["fitted"]), panel.subject[rows]
        if feature.transform.kind == "clr":
            fitted = fitted * panel.size[rows] - feature.transform.shift
        columns = {"id": subject, "cluster": clustering.labels[subject], "time": panel.time[rows]}
        columns |= {"observed": observed, "fitted": fitted, "residual": observed - fitted}
        columns |= {"standardised": found["standardised"], "censored": panel.side[rows] != 0}
        parts.append((position, category, columns))
    table = _joined(parts, panel, chosen, names)
    table.insert(0, "id", panel.ids[table.pop("id")])
    return table if panel.side.any() else table.drop(columns="censored")


def _means(
    found: dict[str, np.ndarray], group: Int[np.ndarray, " n"], subject: Int[np.ndarray, " n"]
) -> tuple[Int[np.ndarray, " G"], Float[np.ndarray, "4 G"]]:
    """Each group's subjects; and its observed mean, that one's interval, and its fitted mean."""
    size = np.bincount(group, found["size"])
    observed, fitted = (np.bincount(group, found[key]) / size for key in ("observed", "fitted"))
    pairs, pair = np.unique(subject.astype(int) * len(size) + group, return_inverse=True)
    errors = np.bincount(pair, found["observed"] - observed[group] * found["size"])
    count, squares = np.bincount(pairs % len(size)), np.bincount(pairs % len(size), errors**2)
    df = np.where(count > 1, count - 1, np.nan)
    margin = stats.t.ppf(0.975, df) * np.sqrt(squares * count / df) / size
    return count, np.array([observed, observed - margin, observed + margin, fitted])


def period_means(clustering: Clustering, names: pd.Index, chosen: Sequence[int]) -> pd.DataFrame:
    """A row for each feature, cluster and period that has measurements."""
    panel, parts = clustering.posterior.panel, []
    for position, category, found in _features(clustering, chosen):
        feature, rows = panel.schema.features[position], panel.rows(position)
        time, subject = panel.time[rows], panel.subject[rows]
        period = periods(time)
        keys, group = np.unique(
            clustering.labels[subject].astype(int) * MOST_PERIODS + period, return_inverse=True
        )
        cluster, number = np.divmod(keys, MOST_PERIODS)
        ends = np.array([(own.min(), own.max()) for own in (time[period == k] for k in number)])
        count, means = _means(found, group, subject)
        if not feature.entry.continuous:
            top = len(feature.levels) - 1 if feature.entry.values == "ordered" else 1
            means = means.clip(0, None if feature.entry.size == "exposure" else top)
        columns = {"cluster": cluster, "period": number + 1, "start": ends[:, 0], "end": ends[:, 1]}
        columns |= {"time": np.bincount(group, time) / np.bincount(group), "subjects": count}
        labels = ("observed", "lower", "upper", "fitted")
        columns |= dict(zip(labels, feature.transform.inverse(means), strict=True))
        parts.append((position, category, columns))
    return _joined(parts, panel, chosen, names)
