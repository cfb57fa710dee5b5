"""Set a joint fit's follow-up against its measurements, and cut it into the baseline's pieces."""

from dataclasses import replace

import numpy as np
import scipy
from jaxtyping import Float

from ...errors import InputError
from ..layouts.times import FIRST_VISIT
from ..messages.phrases import counted, quoted, suggestion
from ..panel.arrays import Panel
from ..panel.event import Event, Fates
from ..panel.schema import Schema
from ..table import tidy
from .follow_up import LEAST_SUBJECTS, RARE, last_measured
from .request import EventRequest

#: The baseline has a piece for so many events, up to this many pieces.
EVENTS_A_PIECE, MOST_PIECES = 20, 8
#: A cause needs so many events, and so many for each covariate's column, to pass without a caution.
LEAST_EVENTS, EVENTS_A_TERM = 10, 5
#: Two units of time differ by more than this factor.
UNIT_RATIO = 3.0


def _entry_remedy(value: object) -> str:
    return f"give {value!r} as the third item of event= (--entry {value})"


def _first_measured(panel: Panel) -> Float[np.ndarray, " N"]:
    first = np.full(len(panel.ids), panel.time.max())
    np.minimum.at(first, panel.subject, panel.time)
    return first


def _entered(panel: Panel, fates: Fates, request: EventRequest) -> Fates:
    """With each subject's entry. Whoever left before it has no follow-up."""
    if request.start == FIRST_VISIT:
        entry = _first_measured(panel)
    elif request.columns.entry is None:
        entry = np.full(len(panel.ids), request.start or 0.0)
    else:
        entry = fates.entry
    known = fates.end >= entry
    times = (np.where(known, each, np.nan) for each in (entry, fates.end))
    return Fates._make((*times, fates.cause * known))


def _doubt_clock(panel: Panel, fates: Fates, event: Event) -> list[str]:
    """Refuse or doubt ends that seem to be in other units than the measurements' times."""
    last, end, known = last_measured(panel), fates.end, fates.known
    names = f"{quoted(event.time)} and {panel.schema.time!r}"
    spans = (
        f"Follow-up ends by {np.nanmax(end):.4g}, and the measurements by {last[known].max():.4g}."
    )
    # An event need not end the measurements, but censoring does.
    watched = known & (fates.cause == 0) & (last > _first_measured(panel))
    watched = watched if watched.sum() >= LEAST_SUBJECTS else known & (last > 0)
    beyond = (last > UNIT_RATIO * end)[watched]
    if 2 * beyond.sum() > len(beyond) and not fates.cause[watched].all():
        raise InputError(
            f"Most subjects are measured long after their follow-up ended, so {names} seem to be "
            f"on different clocks. {spans} Give both in one unit, and from one origin."
        )
    cautions = []
    if (late := known & (last > end) & ~np.isclose(last, end, rtol=1e-3)).any():
        cautions.append(
            f"Measurements come after the end of follow-up in {quoted(event.time)} for "
            f"{counted(late.sum(), 'subject')}: {quoted(panel.ids[late])}. They are used, which "
            "suits an event that does not end the visits. Otherwise, correct the times."
        )
    if known.sum() >= LEAST_SUBJECTS and np.ptp(last[known]) and np.ptp(end[known]):
        short = np.mean(UNIT_RATIO * last[known] < end[known]) > 0.95
        if (
            short
            and scipy.stats.spearmanr(last[known], end[known], alternative="greater")[1] < RARE
        ):
            cautions.append(
                f"Longer follow-up goes with later measurements, but none comes near its end, so "
                f"{names} may be in different units. {spans} If so, give both in one."
            )
    return cautions


def _doubt_entry(panel: Panel, fates: Fates) -> list[str]:
    """A caution if, with no entry given, subjects seem to have been safe for a while from 0."""
    first, last = _first_measured(panel)[fates.known], panel.time.max()
    ends = fates.end[fates.known]
    if UNIT_RATIO * np.median(first) > np.median(ends):
        return [
            f"Subjects are taken to be at risk from time 0, but half are first measured at "
            f"{np.median(first):.4g} or later. If they had to be free of the event until then, "
            f"{_entry_remedy(FIRST_VISIT)}; if not, give 0."
        ]
    far = f" The first end is at {ends.min():.4g}: see that both times are in one unit."
    return [
        f"No follow-up ends before the last measurement, at {last:.4g}, but subjects are taken to "
        "be at risk from time 0. If they had to be free of the event until then, "
        f"{_entry_remedy(float(f'{last:.6g}'))}; if not, give 0."
        + far
        * bool(UNIT_RATIO * last < ends.min())
    ] * bool(0 < last <= ends.min())


def _terms(schema: Schema, asked: tuple[str, ...] | None) -> tuple[str, ...]:
    """The hazards' design columns: by default those of every subject-level covariate."""
    fixed = {tidy(item.name): item for item in schema.covariates if not item.varying}
    for name in (name for name in asked or () if tidy(name) not in fixed):
        raise InputError(
            f"The event's covariate {name!r} is not one of the fit's covariates that are constant "
            "within subjects. "
            + (suggestion(name, fixed) if fixed else "Name it in covariates= (--covariates).")
        )
    chosen = fixed if asked is None else set(map(tidy, asked))
    return tuple(term for name, item in fixed.items() if name in chosen for term in item.terms)


def _knots(fates: Fates) -> tuple[float, ...]:
    """Pieces with about equally many events, each with some time at risk."""
    times = fates.end[fates.cause > 0]
    count = int(np.clip(len(times) // EVENTS_A_PIECE, 1, MOST_PIECES))
    first, last = np.nanmin(fates.entry), np.nanmax(fates.end)
    inner = np.unique(np.quantile(times, np.arange(1, count) / count, method="inverted_cdf"))
    return tuple(map(float, (first, *inner[(inner > first) & (inner < last)], last)))


def _doubt_counts(event: Event, counts: np.ndarray) -> list[str]:
    cautions = []
    for name, count in zip(event.causes, counts.tolist(), strict=True):
        if count < LEAST_EVENTS:
            pool = " To pool causes, name them in the event's event_value (--event-value)."
            cautions.append(
                f"{name!r} has only {counted(count, 'event')}, so its hazard rests largely on "
                f"the priors.{pool * (len(counts) > 1)}"
            )
        elif count < EVENTS_A_TERM * len(event.terms):
            cautions.append(
                f"{name!r} has {count:,} events for {len(event.terms)} covariates' columns, so its "
                "hazard ratios are rough. Name fewer in the event's covariates "
                "(--event-covariates)."
            )
    return cautions


def settle(panel: Panel, request: EventRequest) -> Panel:
    """The panel whose follow-up was read, with the entries, the checks and the whole `Event`."""
    schema, event, written = panel.schema, panel.schema.event, panel.fates
    if event is None or written is None:
        raise InputError(
            f"No assay has all the event's columns ({quoted(request.names)}). Put them in one "
            "assay's table or sample sheet, or in the table of subjects."
        )
    timed = schema.time is not None and written.known.any()
    cautions = _doubt_clock(panel, written, event) if timed else []
    fates = _entered(panel, written, request)
    counts = np.bincount(fates.cause, minlength=len(event.causes) + 1)[1:]
    if not counts.any() or not (at_risk := np.nansum(fates.end - fates.entry)):
        raise InputError(
            f"No subject has {'time at risk' if counts.any() else 'an event while at risk'} by "
            f"{quoted(request.names)}, so there is no hazard to model. Check those columns, or "
            "leave event out."
        )
    for which, why in (
        (~written.known, f"no {' or '.join(map(repr, request.names))}"),
        (written.known & ~fates.known, "follow-up that ended before entry"),
    ):
        cautions += [
            f"The hazard leaves out {counted(which.sum(), 'subject')} with {why}: "
            f"{quoted(panel.ids[which])}. Their measurements are used."
        ] * bool(which.any())
    if timed and request.start is None and request.columns.entry is None:
        cautions += _doubt_entry(panel, fates)
    seen = np.flatnonzero(counts)
    fates = fates._replace(cause=np.searchsorted(seen, fates.cause).astype(np.int8))
    event = replace(
        event,
        causes=tuple(event.causes[k] for k in seen),
        knots=_knots(fates),
        rates=tuple((counts[seen] / at_risk).tolist()),
        terms=_terms(schema, request.covariates),
    )
    varying = [item.name for item in schema.covariates if item.varying]
    note = f"The hazard does not depend on covariates that change in time ({quoted(varying)})."
    return replace(
        panel,
        schema=replace(schema, event=event),
        fates=fates,
        notes=panel.notes + (note,) * bool(varying),
        cautions=(*panel.cautions, *cautions, *_doubt_counts(event, counts[seen])),
    )
