"""The methods of ``Fit`` that set its clusters against a table of outcomes or covariates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from ..analysis.findings import Findings
from ..data.outcomes.columns import read_outcomes
from ..data.outcomes.follow_up import read_follow_up
from ..data.outcomes.request import Columns
from ..errors import warn
from .association import Association, associate
from .effects import Effects
from .first_table import Description, describe_cohort
from .inputs import Cohort, Request
from .survival import Survival, compare_survival


class Conclusions:
    """From clusters to outcomes and predictors, with misclassification allowed for."""

    _findings: Findings

    @property
    def _cohort(self) -> Cohort:
        """All that these methods read. Other subjects than the fit's need only give their own."""
        return Cohort.of(self._findings)

    def describe(
        self,
        table: Any = None,
        *,
        columns: Sequence[str] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> Description:
        """The cohort by cluster, as a paper's first table. The fit's features get no p-values.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column and further characteristics of the subjects.
        columns
            Those to describe. By default, all that have one value for each subject.
        """
        cohort = self._cohort
        result = describe_cohort(
            cohort.labels, cohort.names, cohort.panel, table, columns, read_options
        )
        warn(result.notes)
        return result

    def association(
        self,
        table: Any,
        *,
        outcome: str,
        adjust: Sequence[str] | None = None,
        reference: Hashable | None = None,
        kind: str = "auto",
        levels: Mapping[str, Sequence[Any]] | None = None,
        groups: str | None = None,
        weights: str | None = None,
        correction: str = "factors",
        where: Mapping[str, Any] | None = None,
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
        levels
            Columns that hold categories, each with its levels. The first is the baseline.
        groups
            A column of sites or families, within which errors may be dependent.
        weights
            A column of sampling weights.
        correction
            With "factors", the outcome may follow the factor scores within a cluster. "two-step"
            assumes that it does not, which is more precise if true, and overshoots if not.
        where
            Use only the rows with these values, as in ``{"PARAMCD": "OS"}``.
        """
        cohort, request = self._cohort, Request(reference, groups, weights, correction)
        outcomes = read_outcomes(cohort.panel, table, read_options, where, levels)
        result = associate(cohort, outcomes, outcome, adjust, kind, request)
        warn(result.notes)
        return result

    def survival(
        self,
        table: Any,
        *,
        time: str | Sequence[str],
        event: str,
        event_value: Any = None,
        censored_value: Any = None,
        entry: str | None = None,
        origin: str | None = None,
        date_format: str | None = None,
        ties: str = "efron",
        risk_at: Sequence[float] | None = None,
        start: float | None = None,
        adjust: Sequence[str] | None = None,
        reference: Hashable | None = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        groups: str | None = None,
        weights: str | None = None,
        correction: str = "factors",
        where: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> Survival:
        """Survival or cumulative incidence by cluster, the log-rank test, and hazard ratios.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column. A subject's rows must agree, or be intervals
            that follow one another.
        time
            The column with the end of follow-up. Of several, the first that is filled counts.
        event
            The column with 1 for an event or 0 for censoring. CDISC's ``CNSR`` is the reverse.
        event_value, censored_value
            For other codes, the value or values that mean the event, and censoring. Any others are
            competing events. By default censoring is the only other value, or else 0.
        entry
            The column with the time from which each subject was at risk, on the scale of ``time``.
        origin, date_format
            The column of dates or numbers that ``time`` and ``entry`` are counted from, in days
            for dates; by default, dates count from ``entry``. And their format, if ambiguous.
        ties
            The rule for tied times: "efron" or "breslow".
        risk_at
            The times at which ``risks`` are given. By default, a few round ones.
        start
            Compare only those followed beyond this time. Set it to the end of the fitted
            measurements, or the clusters will have seen part of the survival they are to explain.
        adjust
            Columns of the table to adjust the hazard ratios in ``effects`` for.
        reference
            The cluster that the others are compared with, as in ``labels``. By default, the first.
        levels, groups, weights, correction, where
            As in ``association``.
        """
        cohort, request = self._cohort, Request(reference, groups, weights, correction)
        outcomes = read_outcomes(cohort.panel, table, read_options, where, levels)
        columns = Columns(time, event, entry, origin, event_value, censored_value, date_format)
        follow_up = read_follow_up(cohort.panel, outcomes, columns, start)
        result = compare_survival(cohort, outcomes, follow_up, adjust, ties, risk_at, request)
        warn(result.notes)
        return result

    def predictors(
        self,
        table: Any,
        *,
        covariates: Sequence[str],
        reference: Hashable | None = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        groups: str | None = None,
        weights: str | None = None,
        correction: str = "factors",
        where: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> Effects:
        """Odds ratios of membership, from one multinomial regression on all the covariates.

        Parameters
        ----------
        table, read_options
            A frame or file with the fit's id column. A subject's rows must agree.
        covariates
            Columns of numbers or categories.
        reference
            The cluster that the others are compared with, as in ``labels``. By default, the first.
        levels, groups, weights, correction, where
            As in ``association``.
        """
        from .regression.membership import predictors

        cohort, request = self._cohort, Request(reference, groups, weights, correction)
        outcomes = read_outcomes(cohort.panel, table, read_options, where, levels)
        result = predictors(cohort, outcomes, covariates, request)
        warn(result.notes)
        return result
