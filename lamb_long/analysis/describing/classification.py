"""How sharply subjects are classified, in the measures that latent class studies report."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ...posterior.clustering import Clustering
from ..display import Block, Displayed


@dataclass(frozen=True, repr=False, eq=False)
class Classification(Displayed):
    """The certainty of a fit's labels, from its ``membership``.

    Attributes
    ----------
    entropy
        Relative entropy: 1 if every subject is certain, and 0 if all clusters are equally likely
        for each. NaN with one cluster.
    matrix
        The mean probability of each cluster (columns) among the subjects with each label (rows).
    odds
        By cluster, the odds that a member's label is right over those of a guess by the clusters'
        shares. Infinite if every member is certain.
    """

    entropy: float
    matrix: pd.DataFrame
    odds: pd.Series
    _caveat: str

    def _blocks(self) -> Iterator[Block]:
        if len(self.matrix) == 1:
            yield "There is one cluster, so there is no classification to judge."
            return
        yield f"Relative entropy: {self.entropy:.3f}. Mean probability of each cluster, by label:"
        shown = self.matrix.map("{:.3f}".format).add_prefix("in ")
        odds = [f"{value:.1f}" if value <= 1000 else ">1000" for value in self.odds]
        shown["odds of correct classification"] = odds
        yield shown.rename_axis(index="label", columns=None).reset_index()
        if self._caveat:
            yield self._caveat


def classify(clustering: Clustering, names: pd.Index) -> Classification:
    """The measures of Ramaswamy and colleagues (1993) and of Nagin (2005)."""
    membership, labels, k = clustering.membership, clustering.labels, clustering.n_clusters
    matrix = pd.DataFrame(membership, columns=names).groupby(labels).mean().set_axis(names)
    own, share = np.diag(matrix).clip(max=1), membership.mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = own / (1 - own) * (1 - share) / share
    entropy = 1 - special.entr(membership).sum(1).mean() / np.log(k) if k > 1 else np.nan
    caveat, choice = "", clustering.choice
    if choice is not None and choice.known is not None:
        caveat = "Subjects whose groups were given count as certain."
    elif clustering.rule is not None:
        caveat = (
            "These are probabilities of lying on one side of a boundary. They can be high for "
            "slices of a continuum, so they are no evidence that the groups are separate."
        )
    if k == 1:
        odds[:] = np.nan
    odds = pd.Series(odds, names, name="odds")
    return Classification(float(entropy), matrix.rename_axis(index="label"), odds, caveat)
