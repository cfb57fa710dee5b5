"""The tables that describe a clustering, each worked out once. Summaries and plots read these."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..data import Panel
from ..errors import InputError
from ..model.layout import effect_table
from ..posterior.clustering import Choice, Clustering, Labels
from ..posterior.fitted import Posterior
from ..stats.agreement import adjusted_rand_score
from . import estimates, snapshots
from .artefacts import describe_artefacts
from .classes import Classes
from .describing.markers import Markers
from .describing.misfit import Misfit, find_misfits
from .describing.subjects import Sample, fit_sample
from .describing.variance import variance_explained
from .event import EventFindings, find_event
from .groupings import describe_groupings, find_groupings
from .guidance import Names, guide
from .hierarchy import Tree, check_n_clusters, hierarchy
from .importance import feature_importance

N_LEADING_FEATURES = 3


@dataclass(frozen=True, eq=False)
class Findings:
    """A clustering, and the tree of partitions that it is one level of."""

    clustering: Clustering
    tree: Tree

    @classmethod
    def of(cls, clustering: Clustering) -> "Findings":
        return cls(clustering, Tree(clustering.posterior, clustering.found))

    @classmethod
    def of_posterior(cls, posterior: Posterior, n_clusters: int | None = None) -> "Findings":
        """The posterior's own clusters, or exactly so many."""
        found = cls.of(Clustering.of(posterior))
        return found if n_clusters is None else found.cut(n_clusters)

    @classmethod
    def like(cls, choice: Choice | None, posterior: Posterior) -> "Findings":
        """What the same choice gives for another posterior of the same subjects."""
        found = cls.of_posterior(posterior)
        if choice is None:
            return found
        if choice.known is not None:
            return found.guided(np.where(choice.known, choice.labels, -1), choice.names)
        if choice.kind == "cut":
            return found.cut(int(choice.labels.max()) + 1)
        agreement = [adjusted_rand_score(choice.labels, each) for each in found._rivals]
        return found.grouping(int(np.argmax(agreement)) + 1)

    def _with(self, choice: Choice | None) -> "Findings":
        return Findings(replace(self.clustering, choice=choice), self.tree)

    def cut(self, count: int) -> "Findings":
        """The same draws in exactly so many groups."""
        count = check_n_clusters(count, len(self.panel.ids))
        return self._with(Choice("cut", self.tree.labels(count)))

    def guided(self, known: Labels, names: Names) -> "Findings":
        """The same draws in groups of which some members are known."""
        return self._with(guide(self.posterior, known, names))

    @cached_property
    def _rivals(self) -> list[Labels]:
        return find_groupings(self.clustering, self.tree)

    def grouping(self, number: int) -> "Findings":
        """The same draws in one of the ``groupings``."""
        if estimates.check_count("The grouping", number) > (count := len(self._rivals)):
            raise InputError(
                f"There is no grouping {number}. Choose one of fit.groupings, from 1 to {count}."
            )
        labels = self._rivals[number - 1]
        found = np.array_equal(labels, self.clustering.found)
        return self._with(None if found else Choice("grouping", labels))

    @cached_property
    def groupings(self) -> pd.DataFrame:
        index = pd.RangeIndex(1, len(self._rivals) + 1, name="grouping")
        table = describe_groupings(self.posterior, self._rivals).set_axis(index)
        ranked = (self.grouping(number).importance.index for number in index)
        return table.assign(features=[names[:N_LEADING_FEATURES].tolist() for names in ranked])

    @property
    def posterior(self) -> Posterior:
        return self.clustering.posterior

    @property
    def panel(self) -> Panel:
        return self.posterior.panel

    @property
    def cluster_index(self) -> pd.Index:
        """The clusters' numbers from 1, or a guided fit's names."""
        if (choice := self.clustering.choice) and choice.names:
            return pd.Index(choice.names, name="cluster")
        return pd.RangeIndex(1, self.clustering.n_clusters + 1, name="cluster")

    @property
    def n_clusters_posterior(self) -> pd.Series:
        counts = self.posterior.draws.posterior["n_clusters"].to_numpy().ravel()
        shares = pd.Series(counts, name="n_clusters").value_counts(normalize=True)
        return shares.sort_index().rename("probability")

    @cached_property
    def matched(self) -> snapshots.Clusters:
        return snapshots.describe_clusters(self.clustering)

    @cached_property
    def classes(self) -> Classes:
        return Classes.of(self.clustering)

    @cached_property
    def importance(self) -> pd.DataFrame:
        draws = self.posterior.draws
        return feature_importance(self.panel, draws.snapshots, self.matched)

    @cached_property
    def event(self) -> EventFindings | None:
        return find_event(self.clustering, self.cluster_index)

    @cached_property
    def sample(self) -> Sample:
        return fit_sample(self.panel, self.posterior.draws.snapshots, self.clustering.labels)

    @cached_property
    def markers(self) -> Markers:
        return Markers(self.clustering, self.matched, self.sample)

    @cached_property
    def misfits(self) -> list[Misfit]:
        return [] if self.panel.schema.time is None else find_misfits(self.clustering, self.sample)

    @cached_property
    def artefacts(self) -> list[str]:
        guided = (choice := self.clustering.choice) is not None and choice.known is not None
        return describe_artefacts(self.panel, self.clustering.labels, self.cluster_index, guided)

    @cached_property
    def variance_explained(self) -> pd.DataFrame:
        return variance_explained(self.sample, self.posterior.gaps.space.loadings)

    @cached_property
    def hierarchy(self) -> pd.DataFrame:
        return hierarchy(self.clustering, self.tree)

    @cached_property
    def factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The scores and the loadings."""
        space = self.posterior.gaps.space
        columns = pd.RangeIndex(1, self.posterior.n_factors + 1, name="factor")
        effects = effect_table(self.panel.schema).index
        scores = pd.DataFrame(space.scores, self.panel.ids, columns)
        return scores, pd.DataFrame(space.loadings, effects, columns)
