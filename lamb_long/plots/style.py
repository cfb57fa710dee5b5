"""What the plots share: colours, plain text and the choice of subjects to draw."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib.axes import Axes

from ..data import Schema

#: Okabe and Ito's palette, then Tol's muted one. Both suit readers with colour blindness.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#999933", "#332288", "#44AA99", "#DDCC77", "#AA4499", "#117733", "#CC6677"),
)
DARK, LIGHT = "#3B4856", "#B4BEC8"
#: A short name takes no more room than a cluster's number may.
SHORT_NAME, LONGEST_NAME = 3, 32


def colour(cluster: int) -> str:
    """The colour of a cluster, numbered from 1. Those past the palette, the smallest, are grey."""
    return PALETTE[cluster - 1] if cluster <= len(PALETTE) else LIGHT


def numbers(clusters: pd.Index) -> dict[Hashable, int]:
    """Each cluster's place from 1, by its name. Colours and positions follow the place."""
    return {name: k for k, name in enumerate(clusters, 1)}


def plain(text: object) -> str:
    """A user's text, shortened in the middle if need be, and never read as mathematics."""
    name, half = "".join(c if c.isprintable() else " " for c in str(text)), LONGEST_NAME // 2
    if len(name) > LONGEST_NAME:
        name = f"{name[:half]}…{name[1 - half :]}"
    return name.replace("$", r"\$")


def time_label(schema: Schema) -> str:
    """The name of the time axis."""
    return plain(schema.time) + ("" if schema.clock.kind == "number" else " (days)")


def cluster_axis(ax: Axes, clusters: pd.Index) -> None:
    """Put the clusters side by side, at 1, 2 and so on. Names that would collide are slanted."""
    names = [plain(name) for name in clusters]
    ax.set_xticks(range(1, len(names) + 1), names)
    ax.set(xlim=(0.4, len(names) + 0.6), xlabel="Cluster")
    if (longest := max(map(len, names))) > SHORT_NAME and longest * len(names) > 24:
        for label in ax.get_xticklabels():
            label.set(rotation=35, ha="right", rotation_mode="anchor", fontsize=8)


def some_subjects(labels: Int[np.ndarray, " N"], most: int) -> Int[np.ndarray, " n"]:
    """About ``most`` subjects, by cluster: the same share of each, but at least three."""
    rng, share = np.random.default_rng(0), min(most / len(labels), 1)
    members = (np.flatnonzero(labels == k) for k in range(labels.max() + 1))
    return np.concatenate(
        [np.sort(rng.permutation(m)[: max(round(share * len(m)), 3)]) for m in members]
    )


def subjects_label(shown: int, total: int) -> str:
    """The label of an axis of subjects, which says if they are a sample."""
    return "Subjects" if shown == total else f"Subjects (a random {shown:,} of {total:,})"
