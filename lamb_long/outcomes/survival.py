"""Kaplan-Meier curves, the log-rank test and hazard ratios, by cluster."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from ..analysis.display import Block, Displayed, p_text, significant
from ..analysis.findings import Findings
from ..data.parsing.cells import Cells
from ..errors import InputError
from .columns import Outcomes
from .effects import Effects

_EVENT_WORDS = {"false": 0, "no": 0, "true": 1, "yes": 1}


@dataclass(frozen=True, repr=False, eq=False)
class Survival(Displayed):
    """Survival by cluster. Times are on the scale of the user's column.

    Only ``effects`` is corrected for misclassification, and adjusted.

    Attributes
    ----------
    table
        By cluster: ``subjects``, ``events``, and the ``median`` survival time with the ends of
        its 95% confidence interval, ``lower`` and ``upper``. Infinity means "not reached".
    curves
        The Kaplan-Meier estimates: ``cluster``, ``time``, ``survival``, ``lower``, ``upper``
        and ``at_risk``.
    p_value
        Of the log-rank test. NaN if there is only one cluster, or no event.
    notes
        Who was left out, and why.
    effects
        The hazard ratios.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    p_value: float
    notes: tuple[str, ...]
    _time_name: str
    effects: Effects

    def _blocks(self) -> Iterator[Block]:
        def time(value: float) -> str:
            return significant(value, 5) if np.isfinite(value) else "not reached"

        shown = self.table[["subjects", "events"]].reset_index()
        shown[f"median {self._time_name}"] = [time(value) for value in self.table["median"]]
        shown["95% interval"] = [
            f"{time(low)} to {time(high)}" if np.isfinite(low) else ""
            for low, high in zip(self.table["lower"], self.table["upper"], strict=True)
        ]
        yield shown
        if np.isnan(self.p_value):
            yield "There is no log-rank test: it needs two clusters and at least one event."
        else:
            yield f"Log-rank test of equal survival: {p_text(self.p_value)}."
        yield from self.effects._blocks(self.notes)


def _events(cells: Cells) -> Float[np.ndarray, " n"]:
    meanings = np.array([_EVENT_WORDS.get(word.casefold(), -1) for word in cells.words] + [-1])
    values = np.where(cells.codes >= 0, meanings[cells.codes], cells.numbers)
    cells.refuse(
        cells.present & ~np.isin(values, (0, 1)),
        "has values that are neither 0 nor 1",
        "Code the event as 1, true or yes, and censoring as 0, false or no.",
    )
    return values


def _kaplan_meier(group: pd.DataFrame, start: float) -> tuple[pd.DataFrame, dict[str, float]]:
    """The curve from ``start`` with Greenwood's interval on the log-log scale, and its summary."""
    times = group["time"].to_numpy()
    fitted = stats.ecdf(stats.CensoredData.right_censored(times, group["event"] == 0)).sf
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # at 0 and 1
        interval = fitted.confidence_interval(method="log-log")
    index = pd.Index(np.unique(np.r_[start, times]), name="time")
    curve = pd.DataFrame({"survival": fitted.evaluate(index)}, index)
    for name, end in (("lower", interval.low), ("upper", interval.high)):
        curve[name] = curve["survival"].mask(~curve["survival"].isin((0, 1)), end.evaluate(index))
    medians = [
        np.min(index[curve[name] <= 0.5 + 1e-12].to_numpy(), initial=np.inf) for name in curve
    ]
    curve["at_risk"] = len(times) - np.searchsorted(np.sort(times), index)
    counts = {"subjects": len(group), "events": int(group["event"].sum())}
    return curve, counts | dict(zip(("median", "lower", "upper"), medians, strict=True))


def _log_rank(data: pd.DataFrame) -> float:
    """The p-value. A cluster whose follow-up ends before any event has no part in the test."""
    from statsmodels.duration.survfunc import survdiff

    data = data[data["time"] >= data["time"][data["event"] == 1].min()]
    if data["cluster"].nunique() < 2:
        return np.nan
    try:
        statistic = survdiff(data["time"], data["event"], data["cluster"])[0]
    except np.linalg.LinAlgError:  # All who are at risk have their event at once.
        return np.nan
    return float(stats.chi2.sf(statistic, data["cluster"].nunique() - 1))  # Its own rounds to 0.


def compare_survival(
    fit: Findings,
    outcomes: Outcomes,
    time: str,
    event: str,
    start: float | None,
    adjust: object,
    reference: object,
) -> Survival:
    """Estimate survival from ``start`` on, among the subjects who were followed past it."""
    from .regression.ratios import hazard_ratios
    from .regression.sample import check_names, gather

    covariates, labels = check_names("adjust", adjust, [time, event]), fit.clustering.labels
    if start is not None and not (isinstance(start, Real) and 0 <= float(start) < np.inf):
        raise InputError(
            f"start must be a time of 0 or more, in the units of {time!r}, not {start!r}."
        )
    cells = outcomes.cells(time, "the time of the event or of censoring")
    numbers = cells.as_numbers(" For dates, give the days since each subject's entry.")
    cells.refuse(numbers < 0, "has negative times", "Give the time since each subject's entry.")
    times = outcomes.per_subject(cells, numbers)
    cells = outcomes.cells(event, "whether the event happened")
    events = outcomes.per_subject(cells, _events(cells))

    missing = np.isnan(times + events)
    early = ~missing & (times <= (-np.inf if start is None else start))
    notes = outcomes.left_out(missing, f"without {time!r} or {event!r}")
    notes += outcomes.left_out(early, f"whose follow-up ended by {start}")
    data = pd.DataFrame({"cluster": labels, "time": times, "event": events})[~missing & ~early]
    if data.empty:
        raise InputError(" ".join([*notes, "Nobody is left. Check the columns and start."]))

    fitted = {k: _kaplan_meier(group, start or 0.0) for k, group in data.groupby("cluster")}
    table = pd.DataFrame.from_dict({k: row for k, (_, row) in fitted.items()}, orient="index")
    curves = pd.concat({k: curve for k, (curve, _) in fitted.items()}, names=["cluster"])
    names = dict(enumerate(fit.cluster_index))
    sample = gather(fit, outcomes, ~missing & ~early, covariates, reference)
    effects = hazard_ratios(sample, event, times, events)
    return Survival(
        table.rename(index=names).rename_axis("cluster"),
        curves.rename(index=names, level="cluster").reset_index(),
        _log_rank(data),
        (*notes, *outcomes.notes, *(effects.notes if covariates else ())),
        time,
        effects,
    )
