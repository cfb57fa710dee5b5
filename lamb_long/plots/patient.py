"""One subject's values, forecasts and risk, each drawn on axes that it is given."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from ..analysis.outlook import Outlook
from ..data import Panel
from .axes import log_axis
from .features import quantity
from .style import DARK, LIGHT, PALETTE, plain, time_label

FORECAST, RISKS = PALETTE[0], PALETTE[1:]
SHADES = ("#EEF3F8", "#7FB2D5")


def _frame(ax: Axes, found: Outlook, title: str, label: str) -> None:
    ax.axvline(found.landmark, color=DARK, linewidth=0.8, linestyle="--")
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=time_label(found.panel.schema), ylabel=label)


def _points(ax: Axes, found: Outlook, position: int, heights: np.ndarray) -> None:
    """A bound is a triangle, and a value that was not used is hollow."""
    rows = found.panel.rows(position)
    time, side = found.panel.time[rows], found.panel.side[rows]
    for sign, marker in ((0, "o"), (-1, "v"), (1, "^")):
        if (own := side == sign).any():
            faces = np.where(time[own] <= found.landmark, DARK, "white")
            ax.scatter(time[own], heights[own], 18, faces, marker=marker, ec=DARK, zorder=3)


def _stacked(ax: Axes, found: Outlook, position: int, table: pd.DataFrame) -> None:
    """The levels' probabilities from the first up. A value lies in the middle of its level."""
    panel, levels = found.panel, found.panel.schema.features[position].levels
    chances = table["mean"].to_numpy().reshape(-1, len(levels)).T
    time, rows = table["time"].to_numpy()[:: len(levels)], panel.rows(position)
    shades = LinearSegmentedColormap.from_list("", SHADES)(np.linspace(0, 1, len(levels)))
    ax.stackplot(time, chances, colors=shades, edgecolor="white", linewidth=0.6)
    middles = chances.cumsum(0) - chances / 2
    seen = zip(panel.time[rows], panel.value[rows].astype(int), strict=True)
    _points(ax, found, position, np.array([np.interp(t, time, middles[k]) for t, k in seen]))
    for k, level in enumerate(levels):  # Its name goes where it is widest, clear of dots and edges.
        taken = np.r_[time[[0, -1]], found.landmark, panel.time[rows][panel.value[rows] == k]]
        room = chances[k] * (np.abs(time - taken[:, None]).min(0) > 0.06 * np.ptp(time))
        if room[at := room.argmax()] > 0.08:
            ax.text(time[at], middles[k, at], plain(level), ha="center", va="center", c=DARK)
    ax.set_ylim(-0.03, 1.03)


def values(ax: Axes, found: Outlook, fitted: Panel, position: int) -> None:
    """One feature. Its forecast is dotted beyond the times at which the fit measured it."""
    panel, feature = found.panel, found.panel.schema.features[position]
    table, rows = found.forecasts[found.forecasts["feature"] == feature.name], panel.rows(position)
    if feature.entry.values in ("ordered", "unordered"):
        _stacked(ax, found, position, table)
        _frame(ax, found, plain(feature.name), "Probability of each level")
        return
    seen = panel.recorded(position) + feature.transform.shift * (feature.transform.kind == "clr")
    curve, time = table[["mean", "lower", "upper"]], table["time"]
    if feature.entry.size and feature.size_column:
        curve = curve.div(table["size"], axis=0)
    ax.fill_between(time, curve["lower"], curve["upper"], color=FORECAST, alpha=0.18, linewidth=0)
    known = fitted.time[fitted.rows(position)]
    within = time.between(known.min(), known.max())
    ax.plot(time, curve["mean"].where(within), color=FORECAST, linewidth=2)
    ax.plot(time, curve["mean"], ":", color=FORECAST, linewidth=1.5)
    _points(ax, found, position, seen / panel.size[rows])
    if feature.levels:
        ax.set_ylim(-0.05, 1.05)
    elif feature.transform.kind in ("log", "clr") and ax.dataLim.y0 > 0:
        log_axis(ax, None)
    _frame(ax, found, plain(feature.name), quantity(feature, "".join(feature.levels[-1:])))


def risk(ax: Axes, found: Outlook, causes: tuple[str, ...]) -> None:
    """Each cause's chance by each time after the landmark."""
    assert found.risks is not None
    for shade, (mean, *ends) in zip(cycle(RISKS), found.risks.swapaxes(0, 1)):
        ax.fill_between(found.horizons, *ends, color=shade, alpha=0.18, linewidth=0)
        ax.plot(found.horizons, mean, color=shade, linewidth=2)
    if len(causes) > 1:
        ax.legend(ax.lines, list(map(plain, causes)), loc="upper left", frameon=False, fontsize=8)
    ax.update_datalim([(found.panel.time.min(), 0)])
    ax.autoscale_view()
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _frame(ax, found, f"Risk of {plain(causes[0])}" if len(causes) == 1 else "Risk by cause", "")


def keys(found: Outlook, interval: float) -> list[Artist]:
    dot: dict[str, Any] = {"color": DARK, "marker": "o", "markersize": 4.5, "linestyle": ""}
    later = [Line2D([], [], mfc="white", label="Later, not used", **dot)]
    return [
        Line2D([], [], label=f"Subject {plain(found.panel.ids[0])}", **dot),
        *later * bool(found.panel.time.max() > found.landmark),
        Line2D([], [], color=DARK, linewidth=0.8, linestyle="--", label="Landmark"),
        Line2D([], [], color=FORECAST, linewidth=2, label="Forecast"),
        Patch(color=LIGHT, alpha=0.6, linewidth=0, label=f"{100 * interval:g}% interval"),
    ]
