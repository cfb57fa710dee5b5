"""Plots of the partition and of the chains, each drawn on axes that it is given."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .. import partition
from .style import DARK, LIGHT, colour, plain, some_subjects, subjects_label, time_label

if TYPE_CHECKING:
    from ..result import Fit

MOST_IN_MATRIX = 500
MOST_IN_VISITS = 300
MOST_TRACE_POINTS = 1000
#: Chains are greys and browns, so that they are not taken for clusters.
CHAIN_COLOURS = ("#22303F", "#A6761D", "#8D9BAA", "#6B3E26")


def similarity(ax: Axes, fit: "Fit") -> None:
    """The similarity matrix, by cluster and within each by average linkage."""
    chosen = some_subjects(fit._clusters, MOST_IN_MATRIX)
    matrix, labels = partition.similarity(fit._label_draws[:, chosen]), fit._clusters[chosen]
    tree = hierarchy.linkage(squareform(1 - matrix, checks=False), "average")
    order = np.lexsort((hierarchy.leaves_list(tree).argsort(), labels))
    n = len(order)
    image = ax.imshow(
        matrix[np.ix_(order, order)], cmap="Greys", vmin=0, vmax=1, extent=(0, n, n, 0)
    )
    edges, width = np.r_[0, np.bincount(labels).cumsum()], 0.03 * n
    for k, (first, size) in enumerate(zip(edges, np.diff(edges), strict=False), 1):
        ax.barh(first, width, size, -1.3 * width, align="edge", color=colour(k))
        ax.bar(first, width, size, -1.3 * width, align="edge", color=colour(k))
    ax.set(xlim=(-1.3 * width, n), ylim=(n, -1.3 * width), xticks=[], yticks=[])
    ax.set_xlabel(subjects_label(n, len(fit._clusters)))
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Probability of the same cluster")


def n_clusters(ax: Axes, fit: "Fit") -> None:
    """The posterior of K, with the reported number in a darker bar."""
    posterior = fit.n_clusters_posterior
    counts = np.arange(1, max(posterior.index.max(), fit.n_clusters) + 2)
    colours = np.where(counts == fit.n_clusters, DARK, LIGHT)
    ax.bar(counts, posterior.reindex(counts, fill_value=0), color=colours)
    ax.xaxis.set_major_locator(MaxNLocator(20, integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlabel=f"Number of clusters ({fit.n_clusters} reported)", ylabel="Posterior probability")
    ax.set_xlim(0.4, counts[-1] + 0.6)


def visits(ax: Axes, fit: "Fit") -> None:
    """A row of marks for each subject, by cluster and then by last visit."""
    panel = fit._panel
    chosen = some_subjects(fit._clusters, MOST_IN_VISITS)
    rows = np.isin(panel.subject, chosen)
    subject, time = np.unique(np.stack([panel.subject[rows], panel.time[rows]]), axis=1)
    subject = subject.astype(int)
    last, height = np.full(len(panel.ids), -np.inf), np.zeros(len(panel.ids))
    np.maximum.at(last, subject, time)
    height[chosen[np.lexsort((last[chosen], fit._clusters[chosen]))]] = np.arange(len(chosen))
    size = np.clip(250 / len(chosen), 1.5, 4)
    for k in range(fit.n_clusters):
        own = fit._clusters[subject] == k
        ax.plot(
            time[own],
            height[subject[own]],
            "o",
            color=colour(k + 1),
            ms=size,
            mew=0,
            rasterized=True,
        )
    ax.invert_yaxis()
    ax.set(xlabel=time_label(panel.schema), yticks=[])
    ax.set_ylabel(subjects_label(len(chosen), len(panel.ids)))


def trace(ax: Axes, name: str, values: np.ndarray) -> None:
    """One quantity's draws, a line for each chain."""
    draws = np.arange(values.shape[1])[:: -(-values.shape[1] // MOST_TRACE_POINTS)]
    for k, chain in enumerate(values):
        shade = CHAIN_COLOURS[k % len(CHAIN_COLOURS)]
        ax.plot(draws, chain[draws], color=shade, linewidth=0.6, alpha=0.75, rasterized=True)
    if values.dtype.kind in "iu":
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.set_title(plain(name), loc="left", fontsize=10)
    ax.set_xlabel("Draw")
