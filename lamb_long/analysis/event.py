"""What a joint fit says of its event: incidence by cluster, and where the risk lies."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from ..data import Panel
from ..data.messages.phrases import counted, listing, quoted
from ..data.outcomes.events import COMPETING, EVENT
from ..data.panel.event import Event, Fates
from ..model.hazard import Hazards
from ..model.layout import effect_table
from ..posterior.clustering import Clustering
from .curves import Lives, curves, round_times
from .display import Block, Displayed, significant
from .snapshots import memberships, summarise

N_TIMES, N_ROUND_TIMES, N_FEATURES_SHOWN = 40, 3, 6
#: Curves are averaged over at most so many members of each cluster.
MOST_MEMBERS = 1000
CAVEAT = "These are research estimates, and are not validated for the care of patients."
TRAJECTORIES = "The trajectories are those that the clusters would have had if nobody had left."
_HAZARDS = ("log_baseline_hazard[", "log_hazard_ratio[", "log_hazard_sd[")


class Axis(NamedTuple):
    """The name of the event's time, and the round times at which risks are shown."""

    label: str
    shown: Float[np.ndarray, " few"]


@dataclass(frozen=True, repr=False, eq=False)
class EventFindings(Displayed):
    """The event of a joint fit. Intervals are 95% credible ones.

    Attributes
    ----------
    counts
        By cluster: the ``subjects`` whose follow-up is known, and their events of each cause.
    incidence
        By ``cause``, ``cluster`` and ``time``: the model's chance of that cause by then, as
        ``mean``, ``lower`` and ``upper``. Beside it are the Aalen-Johansen estimate among those
        with that label (``observed``), which is NaN beyond their follow-up, and their number
        ``at_risk``.
    survival
        The same by ``cluster`` and ``time``, for the chance of no event and Kaplan-Meier's curve.
    hazard_ratios
        By ``cause`` and ``covariate``: the ``ratio`` for one unit, with ``lower`` and ``upper``.
        It includes whatever part of the effect shows in the features.
    features
        By ``cause``, ``feature`` and ``term``, such as level or slope: the hazard ``ratio`` between
        subjects who are one sd apart in it, averaged over follow-up on the log scale, with
        ``lower`` and ``upper``; the surest first. Each is
        adjusted for the covariates, but not for the other features. It compares subjects' own
        hazards, so it lies further from 1 than that of a Cox model on the one feature.
    """

    counts: pd.DataFrame
    incidence: pd.DataFrame
    survival: pd.DataFrame
    hazard_ratios: pd.DataFrame
    features: pd.DataFrame
    _event: Event
    _axis: Axis
    _lives: tuple[Lives, ...]
    _unmixed: int

    def _risks(self, cause: str) -> pd.DataFrame:
        counts, own = self.counts, self.incidence[self.incidence["cause"] == cause]
        shown = {"cluster": counts.index.tolist(), "events": counts[cause].tolist()}
        for time in self._axis.shown:
            rows = own[own["time"] == time][["mean", "lower", "upper"]].to_numpy()
            shown[significant(time, 6)] = [f"{x:.2f} ({a:.2f} to {b:.2f})" for x, a, b in rows]
        return pd.DataFrame(shown)

    def _of_cause(self, cause: str) -> Iterator[Block]:
        risk = "Risk" if len(self._event.causes) == 1 else "Cumulative incidence"
        yield f"{risk} of {cause}, by {self._axis.label}:"
        yield self._risks(cause)
        ratios, features = self.hazard_ratios, self.features
        ratios, features = (table[table["cause"] == cause] for table in (ratios, features))
        clear = features[(features["lower"] > 1) | (features["upper"] < 1)]
        top = clear.head(N_FEATURES_SHOWN)
        if clear.empty:
            yield f"No feature is clearly tied to the hazard of {cause}."
        names = [*ratios["covariate"], *(top["feature"] + ": " + top["term"])]
        if names:
            more = f" (the surest {len(top)} of {len(clear):,})" * (len(clear) > len(top))
            parts = ["a unit of each covariate"] * len(ratios)
            parts += [f"one sd of each feature that carries the risk{more}"] * len(top)
            yield f"Hazard ratios of {cause}, for {', and for '.join(dict.fromkeys(parts))}:"
            rows = [row for t in (ratios, top) for row in t[["ratio", "lower", "upper"]].to_numpy()]
            yield pd.DataFrame(
                {
                    "of": names,
                    "ratio": [_ratio(row[0]) for row in rows],
                    "95% interval": [f"{_ratio(low)} to {_ratio(high)}" for _, low, high in rows],
                }
            )

    def _blocks(self) -> Iterator[Block]:
        counts, causes = self.counts.sum(), self._event.causes
        events = [f"{counted(counts[cause], 'event')} of {cause}" for cause in causes]
        yield (
            f"Among {counted(counts['subjects'], 'subject')}: {listing(events, len(events))}. The "
            "event helped to form the clusters, so their risks describe them, and do not test them."
        )
        for cause in causes:
            yield from self._of_cause(cause)
        if self._unmixed:
            yield (
                f"The chains have not mixed for {self._unmixed:,} of the hazard's quantities, so "
                'these estimates are rough. Fit with until="all", or extend the fit.'
            )
        yield CAVEAT


def _ratio(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else significant(value, 3 if value > 1 else 2)


def _ratios(logs: Float[np.ndarray, "draws rows"], names: pd.DataFrame) -> pd.DataFrame:
    found = zip(("ratio", "lower", "upper"), summarise(logs).values(), strict=True)
    return names.assign(**{name: np.exp(values) for name, values in found})


def _covariates(event: Event, posterior: xr.Dataset) -> pd.DataFrame:
    pairs = [(cause, term) for cause in event.causes for term in event.terms]
    logs = np.zeros((1, 0))
    if pairs:
        chosen = posterior["log_hazard_ratio"].loc[:, :, [": ".join(pair) for pair in pairs]]
        logs = chosen.to_numpy().reshape(-1, len(pairs))
    return _ratios(logs, pd.DataFrame(pairs, columns=["cause", "covariate"], dtype=str))


def _features(panel: Panel, snapshots: xr.Dataset, hazards: Hazards) -> pd.DataFrame:
    """The slope of each log hazard on each standardised random effect, over the subjects."""
    d, slopes = hazards.loadings.shape[-1], []
    arrays = (snapshots[name].to_numpy() for name in ("factors", "coefficients", "effect_variance"))
    for own, factors, coefficients, variance in zip(
        hazards.loadings[:, :, 0], *arrays, strict=True
    ):
        rows = coefficients[:, -d:]
        shared = rows @ np.cov(factors.T).reshape(d, d)
        slopes.append(own @ shared.T / np.sqrt((shared * rows).sum(1) + variance))
    effects = effect_table(panel.schema)[["predictor", "term"]].set_axis(
        ["feature", "term"], axis=1
    )
    names = pd.DataFrame({"cause": hazards.event.causes}).merge(effects, how="cross")
    table = _ratios(np.reshape(slopes, (len(slopes), -1)), names)
    ratio, lower, upper = np.log(table[["ratio", "lower", "upper"]].to_numpy()).T
    at_least, against_width = np.maximum(lower, -upper).clip(0), np.abs(ratio) / (upper - lower)
    order = np.lexsort([-against_width, -at_least, table.index // len(effects)])
    return table.iloc[order].reset_index(drop=True)


def _some_members(labels: Int[np.ndarray, " N"]) -> tuple[np.ndarray, Float[np.ndarray, " n"]]:
    """Subjects who stand for the cohort, and for how many each does."""
    chance = np.minimum(MOST_MEMBERS / np.bincount(labels), 1)[labels]
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < chance)
    return chosen, 1 / chance[chosen]


def _incidence(
    clustering: Clustering, hazards: Hazards, times: Float[np.ndarray, " T"]
) -> Float[np.ndarray, "S C K T"]:
    """The mean over each cluster's members, at their own covariates, by the Bayesian bootstrap."""
    posterior, rng, means = clustering.posterior, np.random.default_rng(0), []
    chosen, stands_for = _some_members(clustering.labels)
    factors, covariates = posterior.draws.snapshots["factors"].to_numpy(), posterior.panel.baseline
    for s, members in enumerate(memberships(clustering)):
        weights = members[chosen].T * stands_for * rng.exponential(size=len(chosen))
        own = hazards.incidence(s, factors[s, chosen], covariates[chosen], times)
        means.append(weights / weights.sum(1, keepdims=True) @ own.swapaxes(0, 1))
    return np.array(means)


def lives_of(fates: Fates, cause: int) -> Lives:
    """The known follow-up, with this cause as the event and any others competing."""
    entry, end, causes = fates.take(fates.known)
    causes = np.select([causes == cause, causes > 0], [EVENT, COMPETING])
    # An event at the moment of entry counts, as it does in the model.
    return Lives(np.nextafter(entry, -np.inf), end, causes, np.ones(len(end)))


def _observed(lives: Lives, name: str, times: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
    if not len(lives.times):
        return np.full(len(times), np.nan)
    curve = curves(lives, None)
    values = np.array(curve[name].reindex(times, method="ffill"))
    values[(times > curve.index[-1]) & (curve["survival"].iloc[-1] > 0)] = np.nan
    return values


def _axis(panel: Panel, event: Event, fates: Fates) -> Axis:
    schema, last = panel.schema, np.nanquantile(fates.end, 0.9)
    label = " or ".join(event.time) if schema.clock.kind == "number" else "days"
    return Axis(label, round_times(event.knots[0], last, N_ROUND_TIMES))


def find_event(clustering: Clustering, names: pd.Index) -> EventFindings | None:
    """None unless the fit is a joint one."""
    posterior, labels = clustering.posterior, clustering.labels
    panel, draws, fates = posterior.panel, posterior.draws, posterior.panel.fates
    if (event := panel.schema.event) is None or fates is None:
        return None
    hazards, axis = Hazards.of(draws.snapshots, panel.schema), _axis(panel, event, fates)
    first, last = event.knots[0], event.knots[-1]
    times = np.unique([*round_times(first, last, N_TIMES), *event.knots, *axis.shown])
    drawn = _incidence(clustering, hazards, times)
    own = [fates.take(labels == k) for k in range(len(names))]
    lives = [[lives_of(each, c + 1) for each in own] for c in range(len(event.causes))]

    def table(values: np.ndarray, name: str, groups: list[Lives], **keys: object) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([*keys.values(), times], names=[*keys, "time"])
        columns = summarise(values.reshape(len(values), -1))
        columns["observed"] = np.concatenate([_observed(each, name, times) for each in groups])
        columns["at_risk"] = np.concatenate([each.at_risk(times) for each in groups])
        return pd.DataFrame(columns, index).reset_index()

    counts = {"subjects": [int(each.known.sum()) for each in own]}
    for c, cause in enumerate(event.causes, 1):
        counts[cause] = [int((each.cause == c).sum()) for each in own]
    by_cause = [each for row in lives for each in row]
    return EventFindings(
        pd.DataFrame(counts, names),
        table(drawn, "incidence", by_cause, cause=event.causes, cluster=names),
        table(np.maximum(1 - drawn.sum(1), 0), "survival", lives[0], cluster=names),
        _covariates(event, draws.posterior),
        _features(panel, draws.snapshots, hazards),
        event,
        axis,
        tuple(by_cause),
        sum(name.startswith(_HAZARDS) for name in posterior.diagnostics.unmixed),
    )


def describe_hazard(panel: Panel) -> list[str]:
    """A line on how the event is modelled, if there is one."""
    if (event := panel.schema.event) is None:
        return []
    covariates = f" and {listing(event.terms, 12)}" * bool(event.terms)
    return [
        f"The hazard of {quoted(event.causes, 6)} has a baseline of "
        f"{counted(len(event.knots) - 1, 'piece')}, and depends on the factors{covariates}."
        + f" {TRAJECTORIES}"
        * (panel.schema.time is not None)
    ]
