"""Plots of survival and of refits, each drawn on axes that it is given."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2DBase, ScaledTranslation, blended_transform_factory

from ..analysis.curves import round_times
from ..analysis.display import p_text, significant
from ..analysis.refits import Stability
from ..data.outcomes.events import CENSORED
from ..outcomes.survival import Survival
from .style import DARK, LIGHT, cluster_axis, colour, numbers, plain

#: More marks of censoring than this would hide a curve.
MOST_TICKS = 150


def survival(ax: Axes, result: Survival, incidence: bool) -> None:
    """Survival or cumulative incidence with 95% confidence bands, and a tick where censored."""
    number, follow_up = numbers(result.effects._clusters), result._follow_up
    names = ["incidence", "incidence_lower", "incidence_upper"]
    names = names if incidence else ["survival", "lower", "upper"]
    for name, lives in result._lives.items():
        curve, shade = result.curves[result.curves["cluster"] == name], colour(number[name])
        time, (line, low, high) = curve["time"].to_numpy(), curve[names].to_numpy().T
        ax.step(time, line, where="post", color=shade, linewidth=2)
        ax.fill_between(
            time, low, high, step="post", color=shade, alpha=0.13, lw=0, rasterized=True
        )
        if len(ends := np.unique(lives.times[lives.causes == CENSORED])) <= MOST_TICKS:
            ax.scatter(ends, line[np.searchsorted(time, ends)], 24, shade, marker="|", lw=0.8)
    label = "Probability of survival" if result.competing is None else "Probability of no event"
    if incidence:
        label = f"Cumulative incidence of\n{plain(follow_up.names[0])}"
    top = min(1.1 * np.fmax(result.curves[names[2]], result.curves[names[0]]).max(), 1.02)
    ax.set(xlabel=plain(follow_up.label), ylabel=label, ylim=(0, top or 1.02))
    if not np.isnan(result.p_value):
        what = "Log-rank" if result.competing is None else "Cause-specific log-rank"
        ax.set_title(f"{what} {p_text(result.p_value)}", loc="left", fontsize=11)


def axes_below(ax: Axes, inches: float) -> Axes:
    """Axes of that height under others and their labels, whatever the size of those."""
    corner = ScaledTranslation(0, 0, cast(Affine2DBase, ax.transAxes))
    across_and_down = blended_transform_factory(ax.transAxes, ax.figure.dpi_scale_trans + corner)
    return ax.inset_axes((0, -0.7 - inches, 1, inches), transform=across_and_down)


def at_risk(ax: Axes, above: Axes, result: Survival) -> None:
    """Each cluster's number at risk, under the ticks of the curves ``above``."""
    first, last = result.curves["time"].min(), result.curves["time"].max()
    ticks, number = round_times(first, last, 7), numbers(result.effects._clusters)
    if not len(ticks) or all((each.entries <= first).all() for each in result._lives.values()):
        ticks = np.r_[first, ticks[ticks > first + 0.07 * (last - first)]]
    above.set_xticks(ticks, [significant(tick, 6) for tick in ticks])
    ax.set(xlim=above.get_xlim(), ylim=(len(result._lives) - 0.5, -0.5), xticks=[])
    ax.set_yticks(range(len(result._lives)), [f"Cluster {plain(k)}" for k in result._lives])
    for row, (name, lives) in enumerate(result._lives.items()):
        ax.get_yticklabels()[row].set(color=colour(number[name]), fontsize=9)
        for time, count in zip(ticks, lives.at_risk(ticks), strict=True):
            ax.text(time, row, f"{count:,}", ha="center", va="center", fontsize=9)
    ax.set_title("Number at risk", loc="left", fontsize=9)
    ax.tick_params(length=0, pad=8)
    ax.spines[:].set_visible(False)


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
