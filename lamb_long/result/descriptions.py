"""The methods of ``Fit`` that describe its clusters and check it, as a paper needs."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..analysis.describing import annotation, early, residuals
from ..analysis.describing.classification import Classification, classify
from ..analysis.findings import Findings
from ..analysis.trajectories import choose_features
from ..errors import InputError, warn
from .assays import with_assay


class Descriptions:
    """What the clusters are, how sure they are, and whether the model fits."""

    _findings: Findings

    def markers(self, *, interval: float = 0.95) -> pd.DataFrame:
        """How each cluster differs from the rest, in standard deviations of each feature.

        The clusters were made from these features, so markers describe them, and are no evidence
        that they are real.

        Returns
        -------
        pandas.DataFrame
            By ``cluster`` and ``term``, highest first: each ``feature``'s ``effect``, the ends of
            its ``interval``, ``lower`` and ``upper``, and the probability that its sign is wrong,
            ``false_sign_rate``. The terms are "level", "trend" and any others that the model has.
            Unordered features add the column ``category``, and several assays ``assay``.
        """
        if self._findings.clustering.n_clusters == 1:
            raise InputError(
                "There is one cluster, so it has no markers. Try fit.cut(2).markers()."
            )
        table = self._findings.markers.table(self._findings.cluster_index, interval)
        return with_assay(table, self._findings.panel.schema)

    @property
    def classification(self) -> Classification:
        """Relative ``entropy``, the classification ``matrix``, and ``odds`` of a correct label."""
        return classify(self._findings.clustering, self._findings.cluster_index)

    @property
    def variance_explained(self) -> pd.DataFrame:
        """Factors by assays: the mean share of a feature's variance, noise included."""
        return self._findings.variance_explained.copy()

    def residuals(
        self, features: str | Iterable[str] | None = None, *, by_period: bool = False
    ) -> pd.DataFrame:
        """Each measurement against its subject's own fitted trend, in the data's units.

        Parameters
        ----------
        features
            By default, all.
        by_period
            Give the means by feature, cluster and period instead: ``observed``, with a 95%
            interval from ``lower`` to ``upper``, and ``fitted``.

        Returns
        -------
        pandas.DataFrame
            ``id``, ``feature``, ``cluster``, ``time``, ``observed``, ``fitted``, their difference
            ``residual``, and that in sds of the noise, ``standardised``. A cross-sectional value
            is set against what the factors predict.
        """
        fit, table = self._findings, residuals.period_means if by_period else residuals.residuals
        return table(fit.clustering, fit.cluster_index, choose_features(fit.panel.schema, features))

    def how_early(self, follow_up: ArrayLike | None = None) -> early.Earliness:
        """How often early measurements give the final label: by the model, and by a short rule.

        Parameters
        ----------
        follow_up
            Lengths of time since each subject's first measurement. By default 0, and those by
            which a quarter, a half and three quarters of the later measurements are made.
        """
        return early.how_early(self._findings.clustering, self._findings.cluster_index, follow_up)

    def annotate(self, adata: Any, *, key: str = "lamb", id: str | None = None) -> None:
        """Write labels, membership, scores, loadings and markers into an AnnData, in place.

        Parameters
        ----------
        adata
            Its rows are subjects, or samples of them. Rows and variables are matched by name.
        key
            The results are ``obs[key]``, ``obsm["X_" + key]``, ``varm[key + "_loadings"]``,
            ``uns[key]`` and others that start with it.
        id
            The column of ``obs`` with each row's subject. By default the fit's id column, or
            else ``obs_names``.
        """
        warn(annotation.annotate(self._findings, adata, key, id))
