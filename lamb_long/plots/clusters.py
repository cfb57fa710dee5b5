"""Plots of the partition and of the chains, each drawn on axes that it is given."""

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..analysis.findings import Findings
from ..posterior import partition
from ..posterior.partition import Labels
from .style import DARK, LIGHT, colour, plain, some_subjects, subjects_label, time_label

MOST_IN_MATRIX = 500
MOST_IN_VISITS = 300
MOST_TRACE_POINTS = 1000
#: With more cuts than this, their rows get thinner and lose their sizes.
MOST_ROWS = 30
#: Chains are greys and browns, so that they are not taken for clusters.
CHAIN_COLOURS = ("#22303F", "#A6761D", "#8D9BAA", "#6B3E26")


def similarity(ax: Axes, fit: Findings) -> None:
    """The similarity matrix, by cluster and within each by average linkage."""
    chosen = some_subjects(fit.clustering.labels, MOST_IN_MATRIX)
    matrix, labels = (
        partition.similarity(fit.clustering.partitions[:, chosen]),
        fit.clustering.labels[chosen],
    )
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
    ax.set_xlabel(subjects_label(n, len(fit.clustering.labels)))
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Probability of the same cluster")


def n_clusters(ax: Axes, fit: Findings) -> None:
    """The posterior of K, with the reported number in a darker bar."""
    posterior = fit.n_clusters_posterior
    counts = np.arange(1, max(posterior.index.max(), fit.clustering.n_clusters) + 2)
    colours = np.where(counts == fit.clustering.n_clusters, DARK, LIGHT)
    ax.bar(counts, posterior.reindex(counts, fill_value=0), color=colours)
    ax.xaxis.set_major_locator(MaxNLocator(20, integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(
        xlabel=f"Number of clusters ({fit.clustering.n_clusters} reported)",
        ylabel="Posterior probability",
    )
    ax.set_xlim(0.4, counts[-1] + 0.6)


def _count_axis(ax: Axes, fit: Findings) -> None:
    counts, reported = fit.hierarchy.index, fit.clustering.n_clusters
    ax.set(ylim=(len(counts) + 0.6, 0.4), yticks=counts[:: -(-len(counts) // MOST_ROWS)])
    if is_a_cut(fit):
        ax.axhspan(reported - 0.55, reported + 0.45, color=LIGHT, alpha=0.35, lw=0, zorder=0)


def is_a_cut(fit: Findings) -> bool:
    """Whether the reported clusters are a row of the hierarchy. Guided or rival ones may not be."""
    labels, count = fit.clustering.labels, fit.clustering.n_clusters
    return np.count_nonzero(_shared(fit.tree.labels(count), labels)) == count


def _shared(groups: Labels, labels: Labels) -> Int[np.ndarray, "groups K"]:
    """How many subjects each group draws from each cluster."""
    counts = np.zeros((groups.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (groups, labels), 1)
    return counts


def cuts(ax: Axes, fit: Findings) -> None:
    """A row for each cut and a bar for each of its groups, divided by the reported clusters.

    Cuts need not be nested. Bars are ordered so that a cluster's colour stays roughly in place.
    """
    labels, rows = fit.clustering.labels, fit.hierarchy.index
    n, height = len(labels), 0.42
    gap = n * min(0.025, 0.25 / len(rows))
    width = n + gap * (len(rows) - 1)
    for count in rows:
        shared = _shared(fit.tree.labels(count), labels)
        mean_cluster = shared @ np.arange(shared.shape[1]) / shared.sum(1)
        shared = shared[mean_cluster.argsort(kind="stable")]
        sizes, top = shared.sum(1), count - 0.1
        starts = sizes.cumsum() - sizes + gap * (np.arange(count) + (len(rows) - count) / 2)
        lefts = starts[:, None] + shared.cumsum(1) - shared
        ax.broken_barh(
            np.c_[lefts[shared > 0], shared[shared > 0]].tolist(),
            (top, height),
            facecolors=[colour(k + 1) for k in np.nonzero(shared)[1].tolist()],
            edgecolor="white",
            linewidth=0.5 * (len(rows) <= MOST_ROWS),
        )
        if len(rows) > MOST_ROWS:
            continue
        ax.barh(top, sizes, height, starts, align="edge", fill=False, edgecolor=DARK, lw=0.8)
        for middle, size in zip(starts + sizes / 2, sizes, strict=True):
            if size + gap > 0.02 * width * len(text := f"{size:,}"):
                ax.text(middle, top, text, c=DARK, ha="center", va="bottom", size=8)
    ax.set(xlim=(-gap, width + gap), xticks=[], ylabel="Number of clusters")
    ax.set_xlabel("Subjects in each group, coloured by reported cluster")
    ax.spines["bottom"].set_visible(False)
    _count_axis(ax, fit)


def merits(ax: Axes, fit: Findings) -> None:
    """Certainty, variance explained and the probability of real gaps, by number of groups."""
    table = fit.hierarchy
    for column, label, shade, marks in (
        ("gap_probability", "Real gaps", DARK, "o-"),
        ("certainty", "Certainty", "#A6761D", "s--"),
        ("variance_explained", "Variance explained", "#8D9BAA", "^:"),
    ):
        ax.plot(table[column], table.index, marks, color=shade, ms=5, label=label, clip_on=False)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1), xlabel="Probability, or share")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=9)
    _count_axis(ax, fit)


def visits(ax: Axes, fit: Findings) -> None:
    """A row of marks for each subject, by cluster and then by last visit."""
    panel = fit.panel
    chosen = some_subjects(fit.clustering.labels, MOST_IN_VISITS)
    rows = np.isin(panel.subject, chosen)
    subject, time = np.unique(np.stack([panel.subject[rows], panel.time[rows]]), axis=1)
    subject = subject.astype(int)
    last, height = np.full(len(panel.ids), -np.inf), np.zeros(len(panel.ids))
    np.maximum.at(last, subject, time)
    height[chosen[np.lexsort((last[chosen], fit.clustering.labels[chosen]))]] = np.arange(
        len(chosen)
    )
    size = np.clip(250 / len(chosen), 1.5, 4)
    for k in range(fit.clustering.n_clusters):
        own = fit.clustering.labels[subject] == k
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


def bounds(ax: Axes, traces: np.ndarray, best: int) -> None:
    """Each start's bound for a subject, less that at the end of the best. NaN follows an end."""
    gaps = traces - traces[best][np.isfinite(traces[best])][-1]
    for k, gap in enumerate(gaps):
        shade, label = (
            CHAIN_COLOURS[k % len(CHAIN_COLOURS)],
            f"Start {k + 1}" + " (best)" * int(k == best),
        )
        ax.plot(gap, color=shade, linewidth=1.8 if k == best else 0.8, label=label)
    ax.set_yscale("symlog", linthresh=0.1)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(max(np.nanmin(gaps), -10) - 0.02, max(1.5 * np.nanmax(gaps), 0.02))
    ax.set(xlabel="Step", ylabel="Bound for each subject,\nless the final one")
    if len(gaps) <= 2 * len(CHAIN_COLOURS):
        ax.legend(frameon=False, fontsize=9, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
