"""A forest plot of differences or ratios between clusters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..outcomes.effects import DIFFERENCE, Effects, estimate_columns
from .style import DARK, LIGHT, colour, numbers, plain

MOST_ROWS = 60
#: The axis of a ratio ends here at the furthest, and intervals run off it.
WIDEST = 1e4


def scale_axis(ax: Axes, table: pd.DataFrame, measure: str) -> None:
    """A linear axis about 0, or a logarithmic one about 1."""
    ax.axvline(0 if measure == DIFFERENCE else 1, color=LIGHT, linewidth=1, zorder=0)
    if measure == DIFFERENCE:
        return
    ends = np.append(table.filter(regex="lower|upper").to_numpy(float), [0.99, 1.01])
    low, high = np.clip([np.nanmin(ends), np.nanmax(ends)], 1 / WIDEST, WIDEST)
    margin = (high / low) ** 0.05
    ax.set(xlim=(low / margin, high * margin), xscale="log")
    steps = (1.0,) if high / low > 300 else (1.0, 2.0, 5.0)
    ax.xaxis.set_major_locator(
        LogLocator(subs=steps) if high / low > 6 else MaxNLocator(6, steps=[1, 2, 5, 10])
    )
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(NullLocator())


def forest(ax: Axes, effects: Effects) -> None:
    """Each estimate with its 95% interval, above the uncorrected one."""
    table = effects.table.head(MOST_ROWS)
    terms, clusters = (table.index.get_level_values(name) for name in ("term", "cluster"))
    places = np.arange(len(table)) + 0.4 * pd.factorize(terms)[0]
    scale_axis(ax, table, effects.measure)
    number = numbers(effects._clusters)
    for y, k, row in zip(places, clusters, table.itertuples(), strict=True):
        ax.plot([row.lower, row.upper], [y, y], color=colour(number[k]), linewidth=2)
        ax.plot(row.estimate, y, "s", color=colour(number[k]), ms=7)
    naive, below = table[["uncorrected_lower", "uncorrected_upper"]].to_numpy().T, places + 0.28
    ax.plot(naive, [below, below], color=LIGHT, linewidth=1)
    ax.plot(table["uncorrected"], below, "o", color="#66778A", mfc="white", ms=4)

    names = [f"{plain(term)}: cluster {plain(k)}" for term, k in table.index]
    ax.set_yticks(places, names)
    ax.set_ylim(places.max(initial=0) + 0.7, -0.6)
    estimates, intervals, _ = estimate_columns(table, "estimate").values()
    figures = [
        f"{estimate} ({interval}){', separated' * separated}" if interval else estimate
        for estimate, interval, separated in zip(
            estimates, intervals, table["separated"], strict=True
        )
    ]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, figures, fontsize=9)
    beside.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    for axes in (ax, beside):
        axes.tick_params(axis="y", length=0)

    subject = " of membership" if effects._of_membership else ""
    label = f"{effects.measure.capitalize()}{subject} against cluster {plain(effects.reference)}"
    if effects._adjusted:
        label += f"\nadjusted for {plain(', '.join(effects._adjusted))}"
    if len(table) < len(effects.table):
        label += f"\n(the first {len(table)} of {len(effects.table):,} rows)"
    ax.set_xlabel(label)
    if table["estimate"].isna().all():
        ax.set_title("Nothing can be compared", loc="left", fontsize=11)


def keys() -> list[Line2D]:
    return [
        Line2D([], [], color=DARK, marker="s", linewidth=2, label="Corrected, with 95% interval"),
        Line2D(
            [], [], color=LIGHT, marker="o", mec="#66778A", mfc="white", ms=4, label="Uncorrected"
        ),
    ]
