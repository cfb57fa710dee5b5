"""One reported partition of a posterior's subjects: its own clusters, or a cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from . import partition
from .draws import by_subject
from .fitted import Posterior
from .modes import REMOTE_TAIL
from .strata import Rule

Labels = Int[np.ndarray, " N"]

#: With many features a slight misfit is significant, so it must also be this many times the median.
MISFIT_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Clustering:
    """A posterior with the partition that is reported. Analyses are functions of this.

    Attributes
    ----------
    found
        The clusters that the model found, from 0. A saved fit keeps those that it reported.
    cut
        The partition into a number of groups that was asked for, if one was.
    """

    posterior: Posterior
    found: Labels
    cut: Labels | None = None

    @classmethod
    def of(cls, posterior: Posterior) -> "Clustering":
        """The posterior's own clusters."""
        return cls(posterior, posterior.method.point_estimate(posterior.draws))

    @property
    def labels(self) -> Labels:
        return self.found if self.cut is None else self.cut

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    @cached_property
    def rule(self) -> Rule | None:
        """How a cut places a subject by its factors. None if components can place it."""
        if self.n_clusters == self.found.max() + 1:
            return None
        finer = max(self.labels, self.found, key=np.max)
        return Rule.learn(self.posterior.draws.snapshots["factors"].to_numpy(), finer, self.labels)

    @cached_property
    def placed(self) -> Int[np.ndarray, "snapshots N"]:
        """Each subject's group in each snapshot, for a cut with a rule."""
        assert self.rule is not None
        return self.rule(self.posterior.draws.snapshots["factors"].to_numpy())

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
