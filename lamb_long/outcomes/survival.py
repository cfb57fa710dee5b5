"""Survival or cumulative incidence, the log-rank test and hazard ratios, by cluster."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..analysis.curves import Lives, curves, log_rank, round_times
from ..analysis.display import Block, Displayed, p_text, significant
from ..data.messages.remedies import remedy
from ..data.outcomes.columns import Outcomes
from ..data.outcomes.events import COMPETING, EVENT
from ..data.outcomes.follow_up import FollowUp
from ..data.reading.options import as_list
from ..errors import InputError
from .cautions import circular_event
from .effects import Effects
from .inputs import Cohort, Request, check_choice
from .methods import LEVEL

TIES = ("efron", "breslow")
N_TIMES = 4
_INCIDENCE = {"incidence": "risk", "incidence_lower": "lower", "incidence_upper": "upper"}


@dataclass(frozen=True, repr=False, eq=False)
class Survival(Displayed):
    """Survival by cluster. Times are on the scale of the user's column, or in days for dates.

    Only ``effects`` and ``competing`` are corrected for misclassification, and adjusted.

    Attributes
    ----------
    table
        By cluster: ``subjects``, ``events``, and the ``median`` survival time with the ends of
        its 95% confidence interval, ``lower`` and ``upper``. Infinity means "not reached". If
        events compete, ``competing`` counts the others, and survival is that of them all.
    curves
        By ``cluster`` and ``time``: the Kaplan-Meier ``survival``, ``lower`` and ``upper``; the
        number ``at_risk``; and the cumulative ``incidence`` of the event, ``incidence_lower`` and
        ``incidence_upper``.
    p_value
        Of the log-rank test. NaN if there is only one cluster, or no event.
    notes
        Who was left out, and why.
    effects, competing
        The hazard ratios of the event; and of the competing events together, or None.
    risks
        By ``cluster`` and ``time``: the number ``at_risk``, and the ``risk`` of the event by then,
        with ``lower`` and ``upper``. NaN beyond the cluster's follow-up.
    proportional_p_value
        The test that the uncorrected hazard ratios are constant over time.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    p_value: float
    notes: tuple[str, ...]
    effects: Effects
    competing: Effects | None
    risks: pd.DataFrame
    proportional_p_value: float
    _follow_up: FollowUp
    _lives: Mapping[Hashable, Lives]
    _ties: str

    def _medians(self) -> pd.DataFrame:
        def time(value: float) -> str:
            return significant(value, 5) if np.isfinite(value) else "not reached"

        shown = self.table.filter(["subjects", "events", "competing"]).reset_index()
        name = f"median {self._follow_up.label}{'' if self.competing is None else ' to any event'}"
        shown[name] = [time(value) for value in self.table["median"]]
        shown["95% interval"] = [
            f"{time(low)} to {time(high)}" if np.isfinite(low) else ""
            for low, high in zip(self.table["lower"], self.table["upper"], strict=True)
        ]
        return shown

    def _risks(self) -> pd.DataFrame:
        shown = {"cluster": self.table.index.tolist()}
        for _, rows in self.risks.groupby("time"):
            shown[significant(float(rows.index[0][1]), 6)] = [
                "" if np.isnan(risk) else f"{risk:.2f} ({low:.2f} to {high:.2f})"
                for risk, low, high in rows[["risk", "lower", "upper"]].to_numpy()
            ]
        return pd.DataFrame(shown)

    def _checks(self) -> Iterator[Block]:
        text = f"Ties are by {self._ties.capitalize()}'s rule."
        if not np.isnan(p_value := self.proportional_p_value):
            text += f" Test of proportional hazards: {p_text(p_value)}."
            text += " So a ratio is an average over time: see the risks." * (p_value < LEVEL)
        yield text
        if self.competing is not None and self.competing.table["estimate"].notna().any():
            yield "Each hazard is that among those who have had no event yet."
            yield from self.competing._estimates()

    def _blocks(self) -> Iterator[Block]:
        yield from filter(None, [self._follow_up.reading])
        yield self._medians()
        if len(self.risks):
            risk = "Risk" if self.competing is None else "Cumulative incidence"
            yield f"{risk} of {self._follow_up.names[0]}, by {self._follow_up.label}:"
            yield self._risks()
        if np.isnan(self.p_value):
            yield "There is no log-rank test: it needs two clusters and at least one event."
        else:
            what = "survival" if self.competing is None else "hazards"
            yield f"Log-rank test of equal {what}: {p_text(self.p_value)}."
        yield from self.effects._blocks(self.notes, self._checks())


def _chosen_times(risk_at: object, lives: Lives) -> Float[np.ndarray, " few"]:
    if risk_at is None:
        return round_times(max(lives.entries.min(), 0), np.quantile(lives.times, 0.95), N_TIMES)
    times = as_list(risk_at)
    if not all(isinstance(time, Real) and 0 <= float(time) < np.inf for time in times):
        raise InputError(f"risk_at must be times of 0 or more, as in {remedy('risk_at', [1, 5])}.")
    return np.unique(np.array(times, float))


def _risks(curve: pd.DataFrame, lives: Lives, times: Float[np.ndarray, " few"]) -> pd.DataFrame:
    index = pd.Index(times, name="time")
    found = curve[list(_INCIDENCE)].rename(columns=_INCIDENCE).reindex(index, method="ffill")
    found.loc[(times > curve.index[-1]) & (curve["survival"].iloc[-1] > 0)] = np.nan
    found.insert(0, "at_risk", lives.at_risk(times))
    return found


def _summary(curve: pd.DataFrame, lives: Lives, competing: bool) -> dict[str, float]:
    counts = {"subjects": len(lives.times), "events": int((lives.causes == EVENT).sum())}
    counts |= {"competing": int((lives.causes == COMPETING).sum())} if competing else {}
    return counts | {
        name: np.min(curve.index[curve[column] <= 0.5 + 1e-12].to_numpy(), initial=np.inf)
        for name, column in (("median", "survival"), ("lower", "lower"), ("upper", "upper"))
    }


def _doubt_entries(name: Hashable, curve: pd.DataFrame, lives: Lives) -> list[str]:
    """A caution if a curve falls early, on so few entries that it says nothing of later ones."""
    falls = curve.index[(curve["survival"].diff() < -0.2) & (curve["at_risk"] < 5)]
    if not len(falls) or (lives.entries >= falls[0]).mean() < 0.5:
        return []
    return [
        f"The curve of cluster {name!r} falls at {falls[0]:g}, when few had entered, which lowers "
        "all the rest of it. Begin later, with start= (--start)."
    ]


def compare_survival(
    cohort: Cohort,
    outcomes: Outcomes,
    follow_up: FollowUp,
    adjust: object,
    ties: str,
    risk_at: object,
    request: Request,
) -> Survival:
    """Estimate the curves on the labels, and the hazard ratios on the probabilities."""
    from .regression import ratios
    from .regression.gathering import check_names, gather, read_sampling

    check_choice("ties", ties, TIES)
    covariates, efron = check_names("adjust", adjust, follow_up.columns), ties == "efron"
    # Events less their expectation at one rate, which shows whether a covariate's effect zigzags.
    events = follow_up.causes == EVENT
    spans = follow_up.times - np.nan_to_num(follow_up.entries, neginf=0)
    rates = events - spans * events[follow_up.known].sum() / (spans[follow_up.known].sum() or 1)
    sample = gather(cohort, outcomes, follow_up.known, covariates, request, rates)
    weights, groups, _ = read_sampling(outcomes, request, follow_up.known)
    groups = np.arange(len(groups), dtype=float) if request.groups is None else groups
    used = weights > 0
    everyone = Lives(*follow_up.arrays, weights / weights[used].mean())
    times, competing = (
        _chosen_times(risk_at, everyone.take(used)),
        COMPETING in follow_up.causes[used],
    )
    lives, drawn, notes = {}, {}, [*follow_up.notes]
    ends = np.where(follow_up.known, follow_up.times, np.nan)
    notes += circular_event(cohort.panel, follow_up.columns[0], ends)
    for k, name in enumerate(cohort.names.tolist()):
        if (own := used & (cohort.labels == k)).any():
            lives[name] = everyone.take(own)
            drawn[name] = curves(lives[name], groups[own] if sample.robust else None)
            notes += _doubt_entries(name, drawn[name], lives[name])
    table = [_summary(drawn[name], lives[name], competing) for name in lives]
    risks = {name: _risks(drawn[name], lives[name], times) for name in lives}
    p_value = log_rank(everyone.take(used), cohort.labels[used])
    if sample.robust:
        p_value = ratios.robust_log_rank(sample, follow_up)
    effects = ratios.hazard_ratios(sample, follow_up, EVENT, efron)
    asked = covariates or sample.robust or sample.two_step
    return Survival(
        pd.DataFrame(table, pd.Index(list(lives), name="cluster")),
        pd.concat(drawn, names=["cluster"]).reset_index(),
        p_value,
        (*notes, *outcomes.notes, *(effects.notes if asked else ())),
        effects,
        ratios.hazard_ratios(sample, follow_up, COMPETING, efron) if competing else None,
        pd.concat(risks, names=["cluster"]),
        ratios.proportional_hazards(sample, follow_up, efron),
        follow_up,
        lives,
        ties,
    )
