"""The methods of ``Fit`` that set its clusters against a table of outcomes or covariates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ..analysis.findings import Findings
from ..errors import warn
from .association import Association, associate
from .columns import read_outcomes
from .effects import Effects
from .survival import Survival, compare_survival


class Conclusions:
    """From clusters to outcomes and predictors, with misclassification allowed for."""

    _findings: Findings

    def association(
        self,
        table: Any,
        *,
        outcome: str,
        adjust: Sequence[str] | None = None,
        reference: Hashable | None = None,
        kind: str = "auto",
        read_options: Mapping[str, Any] | None = None,
    ) -> Association:
        """Compare an outcome between the clusters: means and differences, or counts and odds.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column. A subject's rows must agree.
        outcome
            The column of numbers or categories. It should not have been used in the fit.
        adjust
            Columns of the table to adjust the means and the ``effects`` for.
        reference
            The cluster that the others are compared with, as in ``labels``. By default, the first.
        kind
            "numeric" or "categorical". With "auto", numbers with more than 10 different values
            are numeric.
        """
        outcomes = read_outcomes(self._findings.panel, table, read_options)
        result = associate(self._findings, outcomes, outcome, adjust, reference, kind)
        warn(result.notes)
        return result

    def survival(
        self,
        table: Any,
        *,
        time: str,
        event: str,
        start: float | None = None,
        adjust: Sequence[str] | None = None,
        reference: Hashable | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> Survival:
        """Kaplan-Meier curves by cluster, the log-rank test, and hazard ratios.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column. A subject's rows must agree.
        time, event
            The columns with the end of follow-up, and with 1 for an event or 0 for censoring.
        start
            Compare only those followed beyond this time. Set it to the end of the fitted
            measurements, or the clusters will have seen part of the survival they are to explain.
        adjust
            Columns of the table to adjust the hazard ratios in ``effects`` for.
        reference
            The cluster that the others are compared with, as in ``labels``. By default, the first.
        """
        outcomes = read_outcomes(self._findings.panel, table, read_options)
        result = compare_survival(self._findings, outcomes, time, event, start, adjust, reference)
        warn(result.notes)
        return result

    def predictors(
        self,
        table: Any,
        *,
        covariates: Sequence[str],
        reference: Hashable | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> Effects:
        """Odds ratios of membership, from one multinomial regression on all the covariates.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column. A subject's rows must agree.
        covariates
            Columns of numbers or categories. The fit should not have adjusted for them.
        reference
            The cluster that the others are compared with, as in ``labels``. By default, the first.
        """
        from .regression.membership import predictors

        outcomes = read_outcomes(self._findings.panel, table, read_options)
        result = predictors(self._findings, outcomes, covariates, reference)
        warn(result.notes)
        return result
