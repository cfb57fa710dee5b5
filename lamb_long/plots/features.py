"""Plots of the features, each drawn on axes that it is given."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..analysis.findings import Findings
from ..analysis.importance import differ_in_spread
from ..analysis.recording import limits
from ..data import Feature, Panel
from .axes import Floor, log_axis, number, shifted_log_axis
from .style import DARK, LIGHT, cluster_axis, colour, plain, some_subjects, time_label

MOST_LINES = 150
N_TIME_BINS = 6


def _observed(panel: Panel, position: int, level: str) -> Float[np.ndarray, " n"]:
    """A feature's measurements on the scale of its trajectory."""
    feature, rows = panel.schema.features[position], panel.rows(position)
    if feature.levels:
        return (panel.value[rows] == feature.levels.index(level)).astype(float)
    shift = feature.transform.shift if feature.transform.kind == "clr" else 0
    value = (panel.value[rows] + shift) / panel.size[rows]
    for limit in limits(panel, position):
        if limit.written == limit.threshold:
            value = np.where(panel.side[rows] == limit.sign, panel.recorded(position), value)
    return value


def _floor(panel: Panel, position: int) -> Floor | None:
    """Where a log axis shows the values that were not detected."""
    transform, value = panel.schema.features[position].transform, panel.recorded(position)
    if transform.kind != "log" or value.min() < 0:
        return None
    if value.min() == 0:
        return Floor(transform.shift, "0")
    for limit in limits(panel, position):
        if limit.sign < 0 and limit.written == limit.threshold == value.min():
            return Floor(limit.threshold, f"≤ {number(limit.threshold)}")
    return None


def quantity(feature: Feature, level: str) -> str:
    if feature.levels:
        return f"Probability of {plain(level)}"
    if feature.transform.kind == "clr":
        return "Times the geometric mean"
    return f"Per unit of {plain(feature.size_column)}" if feature.size_column else ""


def _spaghetti(ax: Axes, data: pd.DataFrame) -> None:
    groups = [group for _, group in data.groupby("subject")]
    lines = LineCollection(
        [group[["time", "value"]].to_numpy() for group in groups],
        colors=[colour(group["cluster"].iloc[0]) for group in groups],
        linewidths=0.6,
        alpha=0.2,
        rasterized=True,
    )
    ax.add_collection(lines)
    once = data[~data["subject"].duplicated(keep=False)]
    if len(once):
        shades = [colour(k) for k in once["cluster"]]
        ax.scatter(once["time"], once["value"], 5, shades, alpha=0.3, linewidths=0)


def _shares(ax: Axes, data: pd.DataFrame) -> None:
    """Observed proportions in bins of time, as dots that grow with their counts."""
    edges = np.unique(np.quantile(data["time"], np.linspace(0, 1, N_TIME_BINS + 1)[1:-1]))
    groups = data.groupby(["cluster", np.searchsorted(edges, data["time"])])
    means, counts = groups[["time", "value"]].mean(), groups.size()
    shades = [colour(k) for k, _ in means.index]
    sizes = 6 + 34 * counts / counts.max()
    ax.scatter(means["time"], means["value"], sizes, shades, alpha=0.5, linewidths=0)


def _curve(ax: Axes, curve: pd.DataFrame, seen: pd.Series, shade: str) -> None:
    """A mean and its band. The line is dotted before and after its cluster's measurements."""
    time, step = curve["time"], curve["time"].diff().max()
    ax.fill_between(time, curve["lower"], curve["upper"], color=shade, alpha=0.2, linewidth=0)
    within = time.between(seen.min() - step, seen.max() + step, "neither")
    ax.plot(time, curve["mean"].where(within), color=shade, linewidth=2.2, zorder=3)
    if not within.all():
        ax.plot(time, curve["mean"], ":", color=shade, linewidth=1.6, zorder=3)


def trajectory(ax: Axes, fit: Findings, position: int, level: str, curves: pd.DataFrame) -> None:
    """The clusters' means of one feature, or probabilities of one level, over the data.

    In ``curves``, clusters are numbered from 1 even if they have names.
    """
    panel = fit.panel
    feature, rows = panel.schema.features[position], panel.rows(position)
    data = pd.DataFrame({"subject": panel.subject[rows], "time": panel.time[rows]}).assign(
        value=_observed(panel, position, level),
        cluster=fit.clustering.labels[panel.subject[rows]] + 1,
    )
    if (floor := _floor(panel, position)) and data["value"].min() == 0:
        data["value"] = data["value"].clip(floor.value)
        curves = curves.assign(**curves[["mean", "lower", "upper"]].clip(floor.value))
    sample = data[data["subject"].isin(some_subjects(fit.clustering.labels, MOST_LINES))]
    if (
        len(curves) == fit.clustering.n_clusters
    ):  # There is one time, so the clusters go side by side.
        if not feature.levels and len(sample):
            across = sample["cluster"] + np.random.default_rng(0).uniform(-0.25, 0.25, len(sample))
            shades = [colour(k) for k in sample["cluster"]]
            ax.scatter(across, sample["value"], 8, shades, alpha=0.3, linewidths=0)
        for row in curves.itertuples():
            ax.vlines(row.cluster, row.lower, row.upper, colour(row.cluster), linewidth=2)
            ax.plot(row.cluster, row.mean, "o", color=colour(row.cluster), mec="white", ms=8)
        cluster_axis(ax, fit.cluster_index)
    else:
        if feature.levels:
            _shares(ax, data)
        else:
            _spaghetti(ax, sample)
        for k, curve in curves.groupby("cluster"):
            _curve(ax, curve, data.loc[data["cluster"] == k, "time"], colour(k))
        ax.set_xlabel(time_label(panel.schema))
    if feature.levels:
        ax.set_ylim(-0.03, 1.03)
    elif feature.transform.kind in ("log", "clr"):
        if data["value"].min() > 0:
            log_axis(ax, floor)
        else:
            shifted_log_axis(ax, feature.transform)
    ax.set_title(plain(feature.name), loc="left", fontsize=11)
    if feature.volatile and feature.name in differ_in_spread(fit.importance):
        ax.set_title("differs mainly\nin variability", loc="right", fontsize=8, color=DARK)
    ax.set_ylabel(quantity(feature, level))


def importance(ax: Axes, table: pd.DataFrame, n_features: int) -> None:
    """Level, trend and volatility as stacked bars, with the interval of their sum."""
    rows = np.arange(len(table))
    ax.barh(rows, table["level"], 0.7, color=LIGHT, label="Level")
    left = table["level"]
    for part, shade in (("trend", "#66778A"), ("volatility", "#C9A96A")):
        if part in table and table[part].any():
            ax.barh(rows, table[part], 0.7, left, color=shade, label=part.capitalize())
            ax.legend(frameon=False, loc="lower right")
            left = left + table[part]
    ax.hlines(rows, table["lower"], table["upper"], DARK, linewidth=1.4)
    ax.set_yticks(rows, [plain(name) for name in table.index])
    ax.set(ylim=(len(table) - 0.4, -0.6), xlim=(0, max(1.05 * table["upper"].max(), 0.1)))
    ax.set_xlabel("Share of variance between clusters")
    if len(table) < n_features:
        ax.set_title(f"Top {len(table)} of {n_features:,} features", loc="left", fontsize=11)


def loadings(ax: Axes, table: pd.DataFrame, most: int) -> None:
    """The random effects with the largest loadings, grouped by their main factor."""
    values = table.to_numpy()
    top = np.argsort(-(values**2).sum(1), kind="stable")[:most]
    top = top[np.argsort(np.abs(values[top]).argmax(1), kind="stable")]
    limit, d = np.abs(values).max(), values.shape[1]
    extent = (0.5, d + 0.5, len(top) - 0.5, -0.5)
    image = ax.imshow(
        values[top], cmap="PuOr_r", vmin=-limit, vmax=limit, aspect="auto", extent=extent
    )
    ax.set_yticks(range(len(top)), [plain(name) for name in table.index[top]])
    ax.set(xticks=table.columns[:: -(-d // 15)], xlabel="Factor")
    ax.figure.colorbar(image, ax=ax, label="Loading")
    if len(top) < len(table):
        ax.set_title(f"Top {len(top)} of {len(table):,} random effects", loc="left", fontsize=11)
