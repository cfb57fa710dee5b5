"""Plots of survival and of refits, each drawn on axes that it is given."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis.display import p_text
from ..analysis.refits import Stability
from ..outcomes.survival import Survival
from .style import DARK, LIGHT, cluster_axis, colour, numbers, plain


def survival(ax: Axes, result: Survival) -> None:
    """Kaplan-Meier curves with their 95% confidence bands."""
    places = result.curves["cluster"].map(numbers(result.effects._clusters).get)
    for k, curve in result.curves.groupby(places):
        ax.step(curve["time"], curve["survival"], where="post", color=colour(k), linewidth=2)
        band = curve["time"], curve["lower"], curve["upper"]
        ax.fill_between(
            *band, step="post", color=colour(k), alpha=0.13, linewidth=0, rasterized=True
        )
    ax.set(xlabel=plain(result._time_name), ylabel="Probability of survival", ylim=(0, 1.02))
    if not np.isnan(result.p_value):
        ax.set_title(f"Log-rank {p_text(result.p_value)}", loc="left", fontsize=11)


def stability(axes: list[Axes], result: Stability) -> None:
    """The refits' numbers of clusters, their ARI, and each cluster's Jaccard overlap."""
    done, reported = result.table[result.table["error"] == ""], result.jaccard.shape[1]
    counts = np.bincount(done["n_clusters"].to_numpy(int), minlength=reported + 2)[1:]
    found = np.arange(1, len(counts) + 1)
    axes[0].bar(found, counts, color=np.where(found == reported, DARK, LIGHT))
    axes[0].set(xlabel=f"Clusters ({reported} in the full fit)", ylabel="Refits")
    axes[1].hist(done["ari"], np.linspace(min(done["ari"].min(), 0), 1, 21).tolist(), color=DARK)
    axes[1].set(xlabel="Adjusted Rand index", ylabel="Refits")
    for axis in (axes[0].xaxis, axes[0].yaxis, axes[1].yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    rng = np.random.default_rng(0)
    for k, overlaps in enumerate(result.jaccard.to_numpy().T, 1):
        across = k + rng.uniform(-0.2, 0.2, len(overlaps))
        axes[2].plot(across, overlaps, "o", color=colour(k), alpha=0.6, ms=5, mew=0)
    axes[2].set(ylabel="Jaccard overlap", ylim=(0, 1.04))
    cluster_axis(axes[2], result.jaccard.columns)
