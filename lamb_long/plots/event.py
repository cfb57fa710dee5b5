"""Plots of a joint fit's event, each drawn on axes that it is given."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..analysis.curves import Lives, curves
from .forest import scale_axis
from .style import DARK, LIGHT, colour, plain


def chances(ax: Axes, table: pd.DataFrame, lives: list[Lives], name: str) -> None:
    """Each cluster's "survival" or "incidence", dotted beyond its follow-up, and as observed."""
    groups = table.groupby("cluster", sort=False)
    for number, ((_, rows), own) in enumerate(zip(groups, lives, strict=True), 1):
        shade, time = colour(number), rows["time"].to_numpy()
        followed = np.r_[True, time[:-1] < own.times.max(initial=-np.inf)]
        ax.plot(time, rows["mean"], ":", color=shade, linewidth=1.5)
        ax.plot(time[followed], rows["mean"][followed], color=shade, linewidth=2)
        ax.fill_between(time, rows["lower"], rows["upper"], color=shade, alpha=0.15, lw=0)
        if len(own.times):
            seen = curves(own, None)[name]
            ax.step(seen.index, seen, where="post", color=shade, linewidth=0.8, rasterized=True)
    top = min(1.1 * np.nanmax(table[["upper", "observed"]].to_numpy()), 1.02)
    ax.set_ylim(0, top)


def keys(rising: bool) -> list[Line2D]:
    observed = "Aalen-Johansen" if rising else "Kaplan-Meier"
    return [
        Line2D([], [], color=DARK, linewidth=2, label="Model, 95% band"),
        Line2D([], [], color=DARK, linewidth=0.8, label=observed),
    ]


def ratios(ax: Axes, table: pd.DataFrame, cause: str) -> None:
    """Features' hazard ratios with their intervals, paler where those include 1."""
    scale_axis(ax, table, "ratio")
    for y, (ratio, low, high) in enumerate(table[["ratio", "lower", "upper"]].to_numpy()):
        shade = LIGHT if low <= 1 <= high else DARK
        ax.plot([low, high], [y, y], color=shade, linewidth=1.5)
        ax.plot(ratio, y, "o", color=shade, ms=5)
    names = [f"{plain(feature)}: {term}" for feature, term in table[["feature", "term"]].to_numpy()]
    ax.set_yticks(range(len(table)), names, fontsize=9)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="Hazard ratio for one sd")
    ax.set_title(plain(cause), loc="left", fontsize=11)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
