"""Markers by subjects, with each cluster's effect beside them."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from ..analysis.describing.profiles import own_values
from ..analysis.findings import Findings
from .style import SHORT_NAME, colour, plain, some_subjects, subjects_label

MOST_SUBJECTS, MOST_ROWS = 400, 200
#: Colours end at so many sds. With more clusters than this, effects are too narrow for figures.
LIMIT, MOST_NUMBERED = 2.5, 8
_COLOURS = matplotlib.colormaps["PuOr_r"].with_extremes(bad="0.72")


def _name(feature: str, category: str, term: str) -> str:
    name = plain(f"{feature} = {category}" if category else feature)
    return name if term == "level" else f"{name} ({term})"


def _matrix(ax: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    """The values, under a band for each cluster, which has the columns between two edges."""
    rows, band = len(values), 0.25 + 0.012 * len(values)
    extent = edges[0], edges[-1], rows, 0
    scale = Normalize(-LIMIT, LIMIT)
    ax.imshow(values, _COLOURS, scale, extent=extent, aspect="auto", interpolation="none")
    shades = [colour(k) for k in range(1, len(edges))]
    ax.bar(edges[:-1], band, np.diff(edges), -1.3 * band, align="edge", color=shades)
    ax.vlines(edges[1:-1], -1.3 * band, rows, "white", linewidth=2)
    ax.set(xlim=(0, edges[-1]), ylim=(rows, -1.3 * band))


def heatmap(ax: Axes, fit: Findings, markers: pd.DataFrame) -> None:
    """``markers`` is from ``leading_markers``. A cluster's most typical members come first."""
    sample, names, effects = fit.sample, fit.cluster_index, markers["effect"].to_numpy()
    positions = {f.name: k for k, f in enumerate(fit.panel.schema.features)}
    chosen = some_subjects(sample.labels, MOST_SUBJECTS)
    values = np.array(
        [own_values(sample.panel, positions[name], *rest)[chosen] for name, *rest in markers.index]
    )
    labels = sample.labels[chosen]
    likeness = np.nansum(values * effects[:, labels], axis=0)
    left = np.r_[0, np.bincount(labels).cumsum()] / len(labels)
    right = 1.03 + np.linspace(0, 0.085 * min(len(names), MOST_NUMBERED), len(names) + 1)
    _matrix(ax, values[:, np.lexsort([-likeness, labels])], left)
    _matrix(ax, effects, right)
    middles = [(edges[:-1] + edges[1:]) / 2 for edges in (left, right)]
    for row, k in np.argwhere(markers["clear"].to_numpy() & (len(names) <= MOST_NUMBERED)):
        text = f"{effects[row, k]:+.1f}".replace("-", "\N{MINUS SIGN}")
        ink = "white" if abs(effects[row, k]) > 0.65 * LIMIT else "black"
        ax.text(middles[1][k], row + 0.55, text, c=ink, ha="center", va="center", size=8)

    titles = [plain(name) for name in names]
    turn = 90 * (max(map(len, titles)) > SHORT_NAME)
    ax.set_xticks(np.concatenate(middles), titles * 2, rotation=turn, size=9)
    ax.set_yticks(np.arange(len(values)) + 0.5, [_name(*key) for key in markers.index], size=9)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    subjects = f"{subjects_label(len(chosen), len(fit.panel.ids))}, most typical first"
    subjects += "\nGrey: too few measurements" * bool(np.isnan(values).any())
    for x, text in ((0.5, subjects), (right.mean(), "Against\nthe rest")):
        ax.annotate(
            text,
            (x, len(values)),
            (0, -4),
            textcoords="offset points",
            ha="center",
            va="top",
            size=9,
        )
    label, aspect = "Standard deviations", min(6 + len(values), 40)
    ax.figure.colorbar(
        ax.images[0], ax=ax, label=label, extend="both", pad=0.02, aspect=aspect, shrink=0.8
    )
