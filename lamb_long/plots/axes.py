"""Logarithmic axes whose ticks are plain numbers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from ..data.panel.scales import Transform

LEAST_TICKS, MOST_TICKS = 3, 7


class Floor(NamedTuple):
    """The height at which undetected values are drawn, and its label."""

    value: float
    label: str


def number(value: float) -> str:
    """Three significant digits, without an exponent unless the zeros would be hard to count."""
    rounded = float(f"{value:.3g}")
    text = f"{rounded:,.10g}" if rounded == 0 or 1e-4 <= abs(rounded) < 1e7 else f"{rounded:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")


def _round_values(low: float, high: float) -> Float[np.ndarray, " ticks"]:
    """A few round numbers between two positive ones, about evenly spaced in their logarithms."""
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(powers, steps).ravel()
        if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) <= MOST_TICKS:
            break
    if len(ticks) < LEAST_TICKS:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        return ticks[(low <= ticks) & (ticks <= high)]
    return ticks[:: -(-len(ticks) // MOST_TICKS)]


def log_axis(ax: Axes, floor: Floor | None) -> None:
    """Make the vertical axis logarithmic, once all is drawn. A dotted line marks any floor."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    labels = {tick: number(tick) for tick in _round_values(low, high)}
    if floor:
        room = (high / low) ** (1 / 14)
        labels = {tick: text for tick, text in labels.items() if tick > floor.value * room}
        labels[floor.value] = floor.label
        ax.axhline(floor.value, color="0.5", linewidth=0.7, linestyle=":", zorder=1)
    ax.set_yticks(list(labels), list(labels.values()))
    ax.yaxis.set_minor_formatter(NullFormatter())


def shifted_log_axis(ax: Axes, transform: Transform) -> None:
    """The same for values that were shifted first, as some are negative."""
    ends = transform(np.array(ax.dataLim.intervaly))
    ends += np.array([-0.04, 0.04]) * np.ptp(ends)
    ax.set_yscale("function", functions=(transform, transform.inverse))
    ax.set_ylim(*transform.inverse(ends))
    heights = transform.inverse(np.linspace(ends[0], ends[1], 11)[1::2])
    digits = -np.floor(np.log10(np.gradient(heights) / 2)).astype(int)
    ticks = [round(height, n) + 0.0 for height, n in zip(heights, digits, strict=True)]
    ax.set_yticks(ticks, [f"{tick:,.10g}".replace("-", "\N{MINUS SIGN}") for tick in ticks])
