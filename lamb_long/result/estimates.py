"""The methods of ``Fit`` that give the model's estimates and draws."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..analysis import estimates, export, trajectories
from ..analysis.event import EventFindings
from ..analysis.findings import Findings
from ..analysis.importance import feature_importance
from ..errors import warn
from .assays import with_assay


class Estimates:
    """Trajectories, effects and factors."""

    _findings: Findings

    @property
    def feature_importance(self) -> pd.DataFrame:
        """The share of each feature's variance that lies between clusters, strongest first.

        ``importance`` is the sum of ``level``, ``trend`` and, if any feature has it,
        ``volatility``. Each has a 95% credible interval. A censored feature counts as it
        would be observed. A fit of several assays adds the column ``assay``.
        """
        return with_assay(self._findings.importance, self._findings.panel.schema)

    def importance(self, *, scale: str = "observed") -> pd.DataFrame:
        """``feature_importance``, or with ``scale="latent"`` that of the uncensored quantities."""
        found = self._findings
        snapshots = found.posterior.draws.snapshots
        table = feature_importance(found.panel, snapshots, found.matched, scale)
        return with_assay(table, found.panel.schema)

    def trajectories(
        self,
        features: str | Iterable[str] | None = None,
        *,
        times: ArrayLike | None = None,
        interval: float = 0.95,
        scale: str = "observed",
    ) -> pd.DataFrame:
        """Each cluster's mean over time, in the data's units and at average covariates.

        In a joint fit it is the mean that all its members would have had, had nobody left.

        Parameters
        ----------
        features, times
            By default all features, at 25 times across each one's observed range.
        interval
            The probability between ``lower`` and ``upper``.
        scale
            "observed" is the mean of what would be written down, within the feature's range.
            "latent" is that of the quantity behind it, which may pass any limit.

        Returns
        -------
        pandas.DataFrame
            ``feature``, ``cluster``, ``level``, ``time``, ``mean``, ``lower`` and ``upper``. The
            mean is a value, a rate per unit of exposure or per trial, or a level's probability.
            That of a transformed feature is taken on its scale, and transformed back.
        """
        return trajectories.trajectories(self._findings, features, times, interval, scale)

    def fixed_effects(self, *, interval: float = 0.95) -> pd.DataFrame:
        """The effect of one unit of each covariate on each feature, on the scale of its link.

        If any feature is transformed, the column ``scale`` names what each effect changes.
        """
        schema = self._findings.panel.schema
        table = estimates.fixed_effects(schema, self._findings.posterior.draws.posterior, interval)
        warn(estimates.unmixed_effects(self._findings.posterior.diagnostics))
        plain = all(feature.transform.kind == "none" for feature in schema.features)
        return table.drop(columns="scale") if plain else table

    @property
    def event(self) -> EventFindings | None:
        """Of a joint fit: survival and incidence by cluster, and hazard ratios. Otherwise None."""
        return self._findings.event

    @property
    def factor_scores(self) -> pd.DataFrame:
        """Subjects by factors: posterior means, aligned across draws and chains."""
        return self._findings.factors[0].copy()

    @property
    def loadings(self) -> pd.DataFrame:
        """The change in each standardised random effect for one sd of each factor score."""
        return self._findings.factors[1].copy()

    def to_arviz(
        self,
        *,
        full: bool = False,
        log_likelihood: bool | str = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """The draws as a ``DataTree`` for ArviZ 1.x, or ``InferenceData`` for earlier versions.

        Parameters
        ----------
        full
            Include every variable. By default ``posterior`` holds as many as ArviZ will plot at
            once, and its attribute ``omitted`` names the rest.
        log_likelihood
            "subject" adds each subject's log likelihood, with its cluster, factors and random
            effects integrated out, for ``az.loo`` and ``az.compare``. The other groups are thinned
            to its draws. "measurement" adds each measurement's, given the random effects, and needs
            ``keep_random_effects=True``. True is "subject", unless a longitudinal fit kept those.
            A joint fit's event is part of a subject's, and of no measurement's.
        posterior_predictive
            Add up to 50 replicates of the data a chain, and the observed data.
        """
        return export.to_arviz(self._findings.posterior, full, log_likelihood, posterior_predictive)
