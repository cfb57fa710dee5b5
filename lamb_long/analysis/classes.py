"""The latent classes that the reported clusters stand for, and who is in them.

A cut's ``membership`` is the probability of lying on one side of a boundary. If its groups are
overlapping classes, that is far surer than the probability of the class. So wherever most draws
have mixture components that match the groups, those draws give the probabilities instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from ..posterior import partition
from ..posterior.clustering import Clustering, Labels
from ..posterior.modes import least_size
from ..posterior.partition import LabelDraws
from .class_scores import mixture_covariance, remove_pull

LEAST_DRAWS, MOST_DRAWS, MOST_ENTRIES = 200, 1000, 20_000_000
#: Only the draws that have every class say who is in which, unless they are fewer than this share.
LEAST_SHARE = 0.25
#: A component straddles classes if it is the main one of none, and none has this share of it.
LEAST_PURITY = 2 / 3


def _matches(draws: LabelDraws, labels: Labels) -> Bool[np.ndarray, "S K"]:
    """Which groups each draw has components for."""
    return partition.leading(draws, labels)


def _having(complete: Bool[ArrayLike, " S"]) -> Bool[np.ndarray, " S"]:
    complete = np.asarray(complete)
    return complete | (complete.mean() < LEAST_SHARE)


def _classes_of_slots(draws: LabelDraws, labels: Labels, width: int) -> Float[np.ndarray, "S H K"]:
    """How each slot divides among the classes. One that straddles them gets zeros.

    Draws have spare components, whose members come from several classes. To count them all in one
    would add noise, and so over-correct.
    """
    overlap = partition.overlaps(draws, labels, width)
    telling = overlap.max(-1) > LEAST_PURITY * overlap.sum(-1)
    np.put_along_axis(telling, overlap.argmax(-2), True, -1)
    return partition.divide(overlap) * telling[..., None]


class _Draws(NamedTuple):
    """Each subject's slot in some draws, and how each draw's slots divide among the classes."""

    slots: LabelDraws
    tables: Float[np.ndarray, "S H K"]

    def average(
        self, labels: Labels, exact: Float[np.ndarray, "N H"] | None
    ) -> tuple[Float[np.ndarray, "N K"], Float[np.ndarray, " N"]]:
        """The probabilities, and the share of draws that tell each subject's class.

        If the slots' ``exact`` probabilities are known, the draws add no noise.
        """
        total = np.zeros((len(labels), self.tables.shape[2]))
        if exact is None:
            for draw, table in zip(*self, strict=True):
                total += table[draw]
        else:
            total += exact[:, : self.tables.shape[1]] @ self.tables.sum(0)[: exact.shape[1]]
        told = total.sum(1)
        total[told == 0, labels[told == 0]] = 1
        return total / total.sum(1, keepdims=True), told / len(self.slots)

    def assignments(self, untold: Float[np.ndarray, "N K"]) -> Iterator[Float[np.ndarray, "N K"]]:
        """Each draw's classes, with these probabilities where it does not tell."""
        for draw, table in zip(*self, strict=True):
            found, silent = table[draw], ~table.any(1)[draw]
            found[silent] = untold[silent]
            yield found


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
    probabilities, told
        The probabilities P, and the share of draws that tell each subject's class.
    scores, pull
        Were subject i known to be in class k, its mean place in the posterior's ``Space`` would
        be ``scores[i] + pull[k]``. So the scores U are the mean places less ``P @ pull``.
    covariance
        That of [P U]'Z, flattened, over the posterior of the true assignments Z.
    tables
        How each snapshot's slots divide among the classes, with zeros where they do not tell.
        Slices have none.
    """

    kind: str
    labels: Labels
    dissolved: Int[np.ndarray, " few"]
    probabilities: Float[np.ndarray, "N K"]
    told: Float[np.ndarray, " N"]
    scores: Float[np.ndarray, "N d"]
    pull: Float[np.ndarray, "K d"]
    covariance: Float[np.ndarray, "(K+d)*K (K+d)*K"]
    tables: Float[np.ndarray, "snapshots H K"] | None = None

    @classmethod
    def of(cls, clustering: Clustering) -> "Classes":
        if (classes := cls._of_components(clustering)) is not None:
            return classes
        placed, labels, k = clustering.placed, clustering.labels, clustering.n_clusters
        draws = _Draws(placed, np.broadcast_to(np.eye(k), (len(placed), k, k)))
        parts = _summarise(clustering, labels, draws, draws, np.ones(len(placed), bool), None)
        return cls("slices", labels, np.arange(0), *parts)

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
            first = partition.membership(draws[_having(matches[:, kept].all(1))], labels)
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
        snapshots = clustering.posterior.draws.snapshots["labels"].to_numpy()
        chosen = _having(_matches(snapshots, guide).all(1))
        width, columns = int(max(draws.max(), snapshots.max())) + 1, np.eye(len(kept))[kept]
        many, few = (
            _Draws(some, _classes_of_slots(some, guide, width) @ columns)
            for some in (draws[_having(complete)], snapshots[chosen])
        )
        parts = _summarise(clustering, labels, many, few, chosen, clustering.slot_probabilities)
        tables = np.zeros((len(chosen), *few.tables.shape[1:]))
        tables[chosen] = few.tables
        kind = "classes" if is_cut else "clusters"
        return cls(kind, labels, np.flatnonzero(~kept), *parts, tables)

    def doubt(
        self,
        values: Float[np.ndarray, " K"],
        reference: int,
        directions: Float[np.ndarray, "d r"],
        slopes: Float[np.ndarray, " r"],
    ) -> Float[np.ndarray, " K"]:
        """The variance that doubt about the probabilities adds to differences from a reference.

        Say that an outcome has these mean values in the classes, and these slopes along some
        directions of the scores. The error of a regression on P and those directions is then
        linear in the true assignments. Part of its spread is subjects' moving independently,
        which a regression already counts. The rest is their moving together, as boundaries do.
        """
        chances, (d, r), k = self.probabilities, directions.shape, len(values)
        basis, sizes = np.c_[chances, self.scores], np.maximum(chances.sum(0), 1e-12)
        chosen = np.block([[np.eye(k), np.zeros((k, r))], [np.zeros((d, k)), directions]])
        design = basis @ chosen
        centres = chances.T @ design[:, k:] / sizes[:, None]
        inverse = np.linalg.pinv(design.T @ design, hermitian=True)
        # By class estimated, column of the basis, and true class.
        errors = (np.c_[np.eye(k), centres] @ inverse @ chosen.T)[..., None] * (
            values - centres @ slopes
        )
        for j, centre in enumerate(centres @ slopes):
            errors[j, :, j] -= np.r_[np.full(k, -centre), directions @ slopes] / sizes[j]
        variances = []
        for error in errors - errors[reference]:
            each = basis @ error
            alone = self.told @ ((chances * each**2).sum(1) - (chances * each).sum(1) ** 2)
            variances.append(error.ravel() @ self.covariance @ error.ravel() - alone)
        return np.maximum(variances, 0)


def _summarise(
    clustering: Clustering,
    labels: Labels,
    draws: _Draws,
    snapshots: _Draws,
    chosen: Bool[np.ndarray, " snapshots"],
    exact: Float[np.ndarray, "N H"] | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields from ``probabilities`` to ``covariance``, by the ``chosen`` ``snapshots``."""
    chances, told = draws.average(labels, exact)
    places = clustering.posterior.gaps.space.draws(np.arange(len(labels)), len(chosen))
    scores, pull = remove_pull(snapshots.assignments(chances), compress(places, chosen))
    basis = np.c_[chances, scores]
    crossings = np.array([(basis.T @ each).ravel() for each in draws.assignments(chances)])
    crossings -= crossings.mean(0)
    covariance = crossings.T @ crossings / len(crossings)
    if exact is not None:  # Such draws hold the mixture fixed, so subjects never move together.
        covariance += mixture_covariance(chances, scores)
    return chances, told, scores, pull, covariance
