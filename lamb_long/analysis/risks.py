"""The chance of a joint fit's event, for subjects who have been free of it until a landmark."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..data import Panel, Schema
from ..data.messages.phrases import counted, quoted
from ..data.panel.event import Event
from ..errors import InputError
from ..model.hazard import Hazards
from ..posterior.clustering import Clustering
from ..posterior.prediction import Predictor
from ..posterior.subject_draws import SubjectDraws, draw_subjects
from .forecasts import Answer, name_unfamiliar
from .histories import keep_measurements
from .snapshots import check_interval


class Risks(NamedTuple):
    """The risk and its interval's ends, by subject, cause and horizon."""

    ids: pd.Index
    summary: Float[np.ndarray, "3 N C T"]
    cautions: list[str]


def check_time(name: str, value: Any, schema: Schema) -> float:
    """A landmark or a horizon."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        unit = "the units of" if schema.clock.kind == "number" else "days since the origin of"
        clock = f", in {unit} {schema.time!r}" * (schema.time is not None)
        raise InputError(f"{name} must be one finite number{clock}, not {value!r:.60}.")
    return float(value)


def check_window(schema: Schema, landmark: Any, horizon: Any) -> tuple[Event, float, float]:
    """The fit's event, and the two times."""
    if schema.event is None:
        raise InputError("This fit has no event, so it gives no risks. Fit with event= (--event).")
    start, end = check_time("landmark", landmark, schema), check_time("horizon", horizon, schema)
    if end <= start:
        raise InputError(
            f"The horizon ({end:g}) must come after the landmark ({start:g}). Both are times on "
            "the clock of the follow-up, so add the landmark to a length of time."
        )
    if end <= (first := schema.event.knots[0]):
        raise InputError(f"Nobody in the fit was at risk until {first:g}. Give a later horizon.")
    return schema.event, start, end


def until(panel: Panel, fitted: Schema, landmark: float) -> Panel:
    """The measurements up to a time. A later bound does not make a feature censored."""
    if fitted.time is None:
        return panel
    panel = keep_measurements(panel, panel.time <= landmark)
    features = tuple(
        now if panel.side[panel.rows(k)].any() else before
        for k, (before, now) in enumerate(zip(fitted.features, panel.schema.features, strict=True))
    )
    return replace(panel, schema=replace(panel.schema, features=features))


def _entries(panel: Panel, fitted: Panel, landmark: float) -> Float[np.ndarray, " N"]:
    """From when a subject's survival is evidence. The fit takes entry to say nothing.

    If the fit's subjects entered at different times, a new one enters at its first measurement.
    """
    assert fitted.fates is not None
    entry = np.full(len(panel.ids), np.nanmin(fitted.fates.entry))
    if np.nanmax(fitted.fates.entry) > entry[0]:
        entry[:] = landmark
        np.minimum.at(entry, panel.subject, panel.time)
    return entry if panel.fates is None else np.where(panel.fates.known, panel.fates.entry, entry)


def _summarise(
    hazards: Hazards,
    some: SubjectDraws,
    covariates: Float[np.ndarray, "N 1 p"],
    lived: Float[np.ndarray, "N pieces"],
    landmark: float,
    horizons: Float[np.ndarray, " T"],
    tails: Float[np.ndarray, " 2"],
) -> Float[np.ndarray, "3 N C T"]:
    """Each draw is weighted by its chance of no event from the entry to the landmark."""
    chances, logits = [], []
    for s, factors in enumerate(some.factors):
        chances.append(hazards.incidence(s, factors, covariates, horizons, landmark))
        logits.append(-(hazards.rates(s, factors, covariates).sum(-2) * lived[:, None]).sum(-1))
    chance = np.moveaxis(np.concatenate(chances, axis=1), 1, -1).clip(0, 1)
    weights = special.softmax(np.concatenate(logits, axis=1), axis=1)[:, None, None]
    order = np.argsort(chance)
    chance, weights = (np.take_along_axis(each, order, -1) for each in (chance, weights))
    places = (weights.cumsum(-1)[..., :-1, None] < tails).sum(-2)
    ends = np.moveaxis(np.take_along_axis(chance, places, -1), -1, 0)
    return np.r_[(weights * chance).sum(-1)[None], ends]


def _at_risk(panel: Panel, landmark: float) -> tuple[Panel, list[str]]:
    """Without the fitted subjects who are known to have had the event."""
    if panel.fates is None:
        return panel, []
    ended = (panel.fates.cause > 0) & (panel.fates.end <= landmark)
    if ended.all():
        raise InputError(
            f"The event had come by {landmark:g} for {quoted(panel.ids)}, so there is no risk to "
            "give. Choose an earlier landmark."
        )
    return panel.take(~ended), [
        f"Left out: {counted(int(ended.sum()), 'subject')} whose event came by the landmark "
        f"({quoted(panel.ids[ended])})."
    ] * bool(ended.any())


def risks(
    clustering: Clustering,
    panel: Panel,
    landmark: float,
    horizons: Float[np.ndarray, " T"],
    interval: float,
) -> Risks:
    """From the panel's measurements up to the landmark."""
    fitted, predictor = clustering.posterior.panel, Predictor.of(clustering)
    hazards, tails = Hazards.of(predictor.snapshots, fitted.schema), check_interval(interval)
    panel, cautions = _at_risk(until(panel, fitted.schema, landmark), landmark)
    if not len(panel.value):
        raise InputError(
            f"There is no measurement by the landmark, {landmark:g}. Give a later one, on the "
            f"clock of {fitted.schema.time!r}."
        )
    if len(unseen := panel.ids.delete(np.unique(panel.subject))):
        cautions.append(
            f"There is no measurement by the landmark for {counted(len(unseen), 'subject')} "
            f"({quoted(unseen)}). Their risks rest on the covariates alone."
        )
    if horizons.max() > (last := hazards.event.knots[-1]):
        cautions.append(
            f"The horizon, {horizons.max():g}, is beyond the fit's follow-up, which ends at "
            f"{last:.6g}. The last hazard is taken to go on, and the intervals do not allow for a "
            "change."
        )
    lived = hazards.event.exposure(_entries(panel, fitted, landmark), landmark)
    parts, strangers = [], []
    for some in draw_subjects(predictor, panel):
        own = panel.baseline[some.subjects, None], lived[some.subjects]
        parts.append(_summarise(hazards, some, *own, landmark, horizons, tails))
        strangers += some.posterior.ids[predictor.unfamiliar(some.posterior)].tolist()
    cautions += name_unfamiliar(strangers, len(panel.ids), "risks")
    return Risks(panel.ids, np.concatenate(parts, axis=1), cautions)


def risk(
    clustering: Clustering, panel: Panel, landmark: Any, horizon: Any, interval: float
) -> Answer:
    """A row for each subject, and for each cause if there are several."""
    event, start, end = check_window(clustering.posterior.panel.schema, landmark, horizon)
    ids, summary, cautions = risks(clustering, panel, start, np.array([end]), interval)
    if len(event.causes) > 1:
        ids = pd.MultiIndex.from_product([ids, event.causes], names=[ids.name, "cause"])
    return Answer(pd.DataFrame(summary.reshape(3, -1).T, ids, ["risk", "lower", "upper"]), cautions)
