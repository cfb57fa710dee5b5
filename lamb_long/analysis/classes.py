"""The latent classes that the reported clusters stand for, and who is in them.

A cut's ``membership`` is the probability of lying on one side of a boundary. If its groups are
overlapping classes, that is far surer than the probability of the class. So wherever most draws
have mixture components that match the groups, those draws give the probabilities instead.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..posterior import partition
from ..posterior.clustering import Clustering, Labels
from ..posterior.modes import least_size
from ..posterior.partition import LabelDraws

LEAST_DRAWS, MOST_DRAWS, MOST_ENTRIES = 200, 1000, 20_000_000
#: Only the draws that have every class say who is in which, unless they are fewer than this share.
LEAST_SHARE = 0.25
#: A component straddles classes if it is the main one of none, and none has this share of it.
LEAST_PURITY = 2 / 3


def _matches(draws: LabelDraws, labels: Labels) -> Bool[np.ndarray, "S K"]:
    """Which groups each draw has components for."""
    return np.array([partition.leading(draw, labels) for draw in draws])


def _having(draws: LabelDraws, complete: Bool[ArrayLike, " S"]) -> LabelDraws:
    complete = np.asarray(complete)
    return draws[complete] if complete.mean() >= LEAST_SHARE else draws


def _classes_of_slots(draw: Labels, labels: Labels, width: int) -> Float[np.ndarray, "H K"]:
    """How each slot divides among the classes. One that straddles them gets zeros.

    Draws have spare components, whose members come from several classes. To count them all in one
    would add noise, and so over-correct.
    """
    overlap = partition.overlaps(draw, labels, width)
    telling = overlap.max(1) > LEAST_PURITY * overlap.sum(1)
    telling[overlap.argmax(0)] = True
    return partition.divide(overlap) * telling[:, None]


def _average(
    draws: LabelDraws,
    tables: Float[np.ndarray, "S H K"],
    labels: Labels,
    exact: Float[np.ndarray, "N H"] | None = None,
) -> tuple[Float[np.ndarray, "N K"], Float[np.ndarray, " N"], Float[np.ndarray, "S K K"]]:
    """The last three fields of ``Classes``, from each draw's table of slots by classes.

    If the slots' ``exact`` probabilities are known, the draws add no noise to those of the classes.
    """
    total = np.zeros((draws.shape[1], tables.shape[2]))
    if exact is None:
        for draw, table in zip(draws, tables, strict=True):
            total += table[draw]
    else:
        total += exact[:, : tables.shape[1]] @ tables.sum(0)
    told = total.sum(1)
    total[told == 0, labels[told == 0]] = 1
    total /= total.sum(1, keepdims=True)
    crossings = []
    for draw, table in zip(draws, tables, strict=True):
        by_slot = np.stack([np.bincount(draw, column, len(table)) for column in total.T])
        untold = total[~table.any(1)[draw]]
        crossings.append(by_slot @ table + untold.T @ untold)
    return total, told / len(draws), np.array(crossings)


@dataclass(frozen=True, eq=False)
class Classes:
    """Each subject's probabilities, with what is needed for the doubt about them.

    Attributes
    ----------
    kind
        "clusters" that the model found; the "classes" behind a cut; or a cut's own "slices".
    labels, dissolved
        The reported labels, but for the members of clusters that most draws lack. Such a cluster
        gathers undecided subjects and is no class, so they go to the likeliest other one.
    told
        The share of draws that tell each subject's class.
    crossings
        For each draw, P'Z: the probabilities P against its assignments Z, which are P if untold.
    """

    kind: str
    labels: Labels
    dissolved: Int[np.ndarray, " few"]
    probabilities: Float[np.ndarray, "N K"]
    told: Float[np.ndarray, " N"]
    crossings: Float[np.ndarray, "S K K"]

    @classmethod
    def of(cls, clustering: Clustering) -> "Classes":
        if (classes := cls._of_components(clustering)) is not None:
            return classes
        placed, labels, k = clustering.placed, clustering.labels, clustering.n_clusters
        tables = np.broadcast_to(np.eye(k), (len(placed), k, k))
        return cls("slices", labels, np.arange(0), *_average(placed, tables, labels))

    @classmethod
    def _of_components(cls, clustering: Clustering) -> "Classes | None":
        """None for a cut whose groups the components do not match."""
        labels, is_cut = clustering.labels, clustering.rule is not None
        most = int(np.clip(MOST_ENTRIES // len(labels), LEAST_DRAWS, MOST_DRAWS))
        draws = partition.evenly(clustering.components, most)
        matches, sizes = _matches(draws, labels), np.bincount(labels)
        kept = (matches.mean(0) >= 0.5) | (is_cut & (sizes >= least_size(len(labels))))
        kept |= kept.sum() < 2
        guide, complete = labels, matches.all(1)
        if is_cut or not kept.all():
            first = partition.membership(_having(draws, matches[:, kept].all(1)), labels)
            likeliest = np.where(kept, first, -1).argmax(1)
            labels = np.where(kept[labels], labels, likeliest)
            # A cut's boundary need not be where the classes meet, so they are matched again.
            guide = likeliest if is_cut else labels
            if (2 * np.bincount(labels, guide == labels, len(kept)) <= sizes)[kept].any():
                return None
            guide = np.searchsorted(np.flatnonzero(kept), guide)
            complete = _matches(draws, guide).all(1)
        if is_cut and complete.mean() < 0.5:
            return None
        draws, width = _having(draws, complete), int(draws.max()) + 1
        tables = np.stack([_classes_of_slots(draw, guide, width) for draw in draws])
        averages = _average(
            draws, tables @ np.eye(len(kept))[kept], labels, clustering.slot_probabilities
        )
        return cls("classes" if is_cut else "clusters", labels, np.flatnonzero(~kept), *averages)

    def doubt(self, values: Float[np.ndarray, " K"], reference: int) -> Float[np.ndarray, " K"]:
        """The variance that doubt about the probabilities adds to differences from a reference.

        If the classes have these values and Z is true, a regression on P finds (P'P)⁻¹P'Z values.
        Part of the spread of that over draws is subjects' moving independently, which a regression
        already counts. The rest is their moving together, as the boundaries do.
        """
        inverse = np.linalg.pinv(self.probabilities.T @ self.probabilities, hermitian=True)
        contrasts = inverse - inverse[:, [reference]]
        own = self.probabilities @ values**2 - (self.probabilities @ values) ** 2
        independent = (self.told * own) @ (self.probabilities @ contrasts) ** 2
        return np.maximum((self.crossings @ values @ contrasts).var(0) - independent, 0)
