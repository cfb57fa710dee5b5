"""Observed against fitted values: for each measurement, and averaged by cluster and period."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from ...data import Panel
from ...posterior.clustering import Clustering, Labels
from ...runtime import memory
from .newton import Rows
from .subjects import Fitted, Sample, fit_subjects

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
            moved -= sign * sd * (z * special.ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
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


def _fit_everyone(clustering: Clustering, chosen: Sequence[int]) -> Iterator[Fitted]:
    panel, snapshots = clustering.posterior.panel, clustering.posterior.draws.snapshots
    return fit_subjects(panel, snapshots, np.arange(len(panel.ids)), chosen)


def _features(
    panel: Panel, batches: Iterable[Fitted], chosen: Sequence[int]
) -> Iterator[tuple[int, str, dict[str, np.ndarray]]]:
    """The position, the category and the comparison of each chosen feature's predictors."""
    for fitted in batches:
        for member in np.flatnonzero(np.isin(fitted.features, chosen)).tolist():
            position = fitted.features[member]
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
    for position, category, found in _features(panel, _fit_everyone(clustering, chosen), chosen):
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
    margin = special.stdtrit(df, 0.975) * np.sqrt(squares * count / df) / size
    return count, np.array([observed, observed - margin, observed + margin, fitted])


def period_means(clustering: Clustering, names: pd.Index, chosen: Sequence[int]) -> pd.DataFrame:
    """A row for each feature, cluster and period that has measurements."""
    batches = _fit_everyone(clustering, chosen)
    return _period_means(clustering.posterior.panel, clustering.labels, batches, names, chosen)


def sample_means(sample: Sample, names: pd.Index, chosen: Sequence[int]) -> pd.DataFrame:
    """The same from a sample that is fitted already. It is everyone, unless the cohort is large."""
    return _period_means(sample.panel, sample.labels, sample.batches, names, chosen)


def _period_means(
    panel: Panel, labels: Labels, batches: Iterable[Fitted], names: pd.Index, chosen: Sequence[int]
) -> pd.DataFrame:
    parts = []
    for position, category, found in _features(panel, batches, chosen):
        feature, rows = panel.schema.features[position], panel.rows(position)
        time, subject = panel.time[rows], panel.subject[rows]
        period = periods(time)
        keys, group = np.unique(
            labels[subject].astype(int) * MOST_PERIODS + period, return_inverse=True
        )
        cluster, number = np.divmod(keys, MOST_PERIODS)
        ordered, counts = np.sort(time), np.bincount(period)
        ends = ordered[np.c_[counts.cumsum() - counts, counts.cumsum() - 1][number]]
        count, means = _means(found, group, subject)
        if not feature.entry.continuous:
            top = len(feature.levels) - 1 if feature.entry.values == "ordered" else 1
            means = means.clip(0, None if feature.entry.size == "exposure" else top)
        columns = {"cluster": cluster, "period": number + 1, "start": ends[:, 0], "end": ends[:, 1]}
        columns |= {"time": np.bincount(group, time) / np.bincount(group), "subjects": count}
        kinds = ("observed", "lower", "upper", "fitted")
        columns |= dict(zip(kinds, feature.transform.inverse(means), strict=True))
        parts.append((position, category, columns))
    return _joined(parts, panel, chosen, names)
