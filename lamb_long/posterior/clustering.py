"""One reported partition of a posterior's subjects: its own clusters, or a chosen one."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from . import partition
from .draws import by_subject
from .estimate import estimate
from .fitted import Posterior
from .modes import REMOTE_TAIL
from .strata import Rule

Labels = Int[np.ndarray, " N"]

#: With many features a slight misfit is significant, so it must also be this many times the median.
MISFIT_RATIO = 3.0


class Choice(NamedTuple):
    """A partition that the user asked for: a "cut", a "grouping" or a "guided" one.

    A guided one has the ``names`` of its groups, and marks the subjects who were ``known``.
    """

    kind: str
    labels: Labels
    names: tuple[Hashable, ...] = ()
    known: Bool[np.ndarray, " N"] | None = None

    def take(self, subjects: Int[np.ndarray, " n"]) -> "Choice":
        """The same for some of the subjects. Of a cut, only the number of groups matters."""
        if self.kind == "cut":
            return self
        known = None if self.known is None else self.known[subjects]
        return self._replace(labels=self.labels[subjects], known=known)


@dataclass(frozen=True, eq=False)
class Clustering:
    """A posterior with the partition that is reported. Analyses are functions of this.

    Attributes
    ----------
    found, by_components
        The clusters that were found, from 0, as in ``Estimate``. A saved fit keeps its own.
    choice
        Another partition that was asked for, if one was.
    """

    posterior: Posterior
    found: Labels
    by_components: bool = True
    choice: Choice | None = None

    @classmethod
    def of(cls, posterior: Posterior) -> "Clustering":
        """The posterior's own clusters."""
        return cls(posterior, *estimate(posterior))

    @property
    def labels(self) -> Labels:
        return self.found if self.choice is None else self.choice.labels

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def rule(self) -> Rule | None:
        """How a subject is placed by its factors. None if components can place it."""
        guided = self.choice is not None and self.choice.known is not None
        if self.by_components and np.array_equal(self.labels, self.found) and not guided:
            return None
        pieces = self.labels * (self.found.max() + 1) + self.found
        factors = self.posterior.draws.snapshots["factors"].to_numpy()
        return Rule.learn(factors, partition.by_size(pieces), self.labels)

    @cached_property
    def placed(self) -> Int[np.ndarray, "snapshots N"]:
        """Each subject's group in each snapshot, for a cut with a rule."""
        assert self.rule is not None
        placed = self.rule(self.posterior.draws.snapshots["factors"].to_numpy())
        if self.choice is not None and (known := self.choice.known) is not None:
            placed[:, known] = self.labels[known]
        return placed

    @property
    def components(self) -> Int[np.ndarray, "draws N"]:
        """Each subject's mixture component in every draw."""
        return by_subject(self.posterior.draws.subject_draws, None).reshape(-1, len(self.found))

    @property
    def slot_probabilities(self) -> Float[np.ndarray, "N H"] | None:
        """What ``components`` were drawn from, if that is known exactly."""
        return self.posterior.method.slot_probabilities

    @property
    def partitions(self) -> Int[np.ndarray, "draws N"]:
        """Sampled partitions into clusters, or into the groups of a cut."""
        if self.rule is not None:
            return self.placed
        return self.posterior.draws.partitions().reshape(-1, len(self.found))

    @cached_property
    def membership(self) -> Float[np.ndarray, "N K"]:
        """The probability that each subject is in each cluster."""
        if self.rule is None and self.slot_probabilities is not None:
            return partition.expected_membership(self.slot_probabilities, self.labels)
        if self.rule is None:
            return partition.membership(self.components, self.labels)
        return np.stack([(self.placed == k).mean(0) for k in range(self.n_clusters)], 1)

    @cached_property
    def outliers(self) -> Bool[np.ndarray, " N"]:
        """Who resembles no cluster: strays among the factors, and those whom no factor reaches."""
        draws = self.posterior.draws
        if not draws.fused:
            return np.zeros(len(self.found), bool)
        misfit = draws.method.misfit(self.posterior.panel)
        count = draws.snapshots.sizes["effect"]
        usual = max(special.chdtri(count, REMOTE_TAIL) / count, MISFIT_RATIO * np.median(misfit))
        return (by_subject(draws.subject_draws, "stray").mean((0, 1)) > 0.5) | (misfit > usual)
