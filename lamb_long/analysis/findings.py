"""The tables that describe a clustering, each worked out once. Summaries and plots read these."""

from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from ..data import Panel
from ..model.layout import effect_table
from ..posterior.clustering import Clustering
from ..posterior.fitted import Posterior
from . import estimates, snapshots
from .classes import Classes
from .hierarchy import Tree, check_n_clusters, hierarchy
from .importance import feature_importance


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

    def cut(self, count: int) -> "Findings":
        """The same draws in exactly so many groups."""
        labels = self.tree.labels(check_n_clusters(count, len(self.panel.ids)))
        return Findings(replace(self.clustering, cut=labels), self.tree)

    @property
    def posterior(self) -> Posterior:
        return self.clustering.posterior

    @property
    def panel(self) -> Panel:
        return self.posterior.panel

    @property
    def cluster_index(self) -> pd.Index:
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
    def hierarchy(self) -> pd.DataFrame:
        return hierarchy(self.clustering, self.tree)

    @cached_property
    def factors(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The scores and the loadings."""
        scores, loadings = estimates.aligned_factors(self.posterior.draws.snapshots)
        columns = pd.RangeIndex(1, self.posterior.n_factors + 1, name="factor")
        effects = effect_table(self.panel.schema).index
        return pd.DataFrame(scores, self.panel.ids, columns), pd.DataFrame(
            loadings, effects, columns
        )
