"""Observed against fitted means, by cluster and period."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..analysis.findings import Findings
from ..data import Feature
from .axes import log_axis
from .features import quantity
from .style import DARK, cluster_axis, colour, numbers, plain, time_label

#: The interval of fewer subjects' mean is so wide that it would flatten the rest of its panel.
LEAST_SUBJECTS = 4


def keys() -> list[Line2D]:
    return [
        Line2D([], [], c=DARK, marker="o", ms=4, ls="", label="Observed"),
        Line2D([], [], c=DARK, lw=1.6, label="Fitted"),
    ]


def means(ax: Axes, fit: Findings, feature: Feature, category: str, table: pd.DataFrame) -> None:
    """One feature's rows of ``period_means``. Each cluster is shifted a little, to be seen."""
    number, count = numbers(fit.cluster_index), fit.clustering.n_clusters
    few = table["subjects"] < LEAST_SUBJECTS
    table = table.assign(**table[["lower", "upper"]].mask(few), few=few)
    timed = "time" in table and table["time"].nunique() > 1
    for name, own in table.groupby("cluster"):
        shade = colour(k := number[name])
        if timed:
            x = own["time"] + np.ptp(table["time"]) * 0.04 * (k - (count + 1) / 2) / count
            ax.plot(x, own["fitted"], "-" if len(own) > 1 else "_", color=shade, linewidth=1.6)
        else:
            x = np.full(len(own), k)
            ax.hlines(own["fitted"], k - 0.3, k + 0.3, shade, linewidth=1.6)
        ax.vlines(x, own["lower"], own["upper"], shade, linewidth=1, alpha=0.6)
        ax.scatter(x, own["observed"], 16, np.where(own["few"], "white", shade), ec=shade, zorder=3)
    if timed:
        ax.set_xlabel(time_label(fit.panel.schema))
    else:
        cluster_axis(ax, fit.cluster_index)
    lowest = table[["observed", "lower", "fitted"]].min(axis=None)
    if feature.transform.kind in ("log", "clr") and lowest > 0:
        log_axis(ax, None)
    ax.set_title(plain(feature.name), loc="left", fontsize=11)
    if feature.entry.values == "ordered":
        ax.set_ylabel("Mean level, from 0")
    else:
        ax.set_ylabel(quantity(feature, category or "".join(feature.levels[-1:])))
