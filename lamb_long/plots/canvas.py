"""Where a plot is drawn: in a new figure, or on axes that the caller gives."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..data.messages.phrases import counted
from ..errors import InputError
from .style import colour, numbers, plain

NewFigure = Callable[..., Figure]
GivenAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None

MOST_PANELS = 60


def check_panels(count: int, several_named: bool) -> None:
    """Refuse too many, if the caller can ask for fewer."""
    if several_named and count > MOST_PANELS:
        raise InputError(
            f"These features need {count:,} panels, and {MOST_PANELS} is the most that can be "
            "read. Plot a few at a time."
        )


def _check_axes(given: GivenAxes, count: int) -> list[Axes]:
    axes = np.array(given, object).ravel().tolist()
    if not all(isinstance(ax, Axes) for ax in axes):
        raise InputError("ax must be Matplotlib's axes, as from figure, ax = pyplot.subplots().")
    if len(axes) != count:
        raise InputError(
            f"This plot has {counted(count, 'panel')}, and ax holds {len(axes)}. Give one for each "
            "panel, or leave ax out."
        )
    return axes


class Canvas:
    """So many panels, each of ``size`` inches. A caller's own figure keeps its size and style."""

    def __init__(
        self,
        new_figure: NewFigure,
        given: GivenAxes,
        count: int,
        size: tuple[float, float],
        columns: int = 1,
    ) -> None:
        self.borrowed = given is not None
        if self.borrowed:
            self.axes = _check_axes(given, count)
            self.figure: Figure = self.axes[0].figure.figure  # The root, if that is a subfigure.
            return
        columns = min(columns, count)
        rows = -(-count // columns)
        inches = size[0] * columns, size[1] * rows + 0.4
        self.figure = new_figure(figsize=inches, layout="constrained")
        self.grid = self.figure.add_gridspec(rows, columns)
        self.axes = [self.figure.add_subplot(self.grid[divmod(k, columns)]) for k in range(count)]
        for ax in self.axes:
            ax.spines[["top", "right"]].set_visible(False)

    def with_legend(self, handles: Sequence[Artist], panel: int = -1) -> Figure:
        """Put a legend above the panels, or within one of the caller's."""
        if not handles:
            return self.figure
        if self.borrowed:
            self.axes[panel].legend(handles=handles, edgecolor="none", handlelength=1.2, fontsize=8)
            return self.figure
        longest = max(len(str(handle.get_label())) for handle in handles)
        width = 0.55 + 0.07 * longest
        rows = -(-len(handles) // max(int(self.figure.get_figwidth() / width), 1))
        self.figure.set_figheight(self.figure.get_figheight() + 0.22 * (rows - 1))
        self.figure.legend(
            handles=handles,
            loc="outside upper center",
            ncols=-(-len(handles) // rows),
            frameon=False,
            handlelength=1.2,
            fontsize=9,
        )
        return self.figure


def cluster_keys(clusters: pd.Index, sizes: Iterable[tuple[Hashable, int]]) -> list[Line2D]:
    """A legend's entry for each (cluster, size). Some of the ``clusters`` may be absent."""
    number = numbers(clusters)
    return [
        Line2D([], [], color=colour(number[k]), lw=4, label=f"Cluster {plain(k)} (n = {n:,})")
        for k, n in sizes
    ]
