"""Turn a column of numbers, dates, durations or visits' labels into times since an origin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import InputError
from ..panel.schema import Clock, Layout
from ..parsing.cells import number_text, read_cells
from ..parsing.dates import Moments, are_durations, read_moments
from ..parsing.ids import id_key
from ..parsing.placeholders import doubt_moments
from ..parsing.visit_labels import doubt_labelled_times, look_like_labels, read_labels
from ..table import Table, tidy
from .gaps import locate_values
from .sources import Sources

FIRST_VISIT = "first_visit"
_SECONDS_A_DAY = 86400.0


class Times(NamedTuple):
    """Each row's time and how it was read, with the unit of any labels."""

    time: Float[np.ndarray, " rows"]
    clock: Clock = Clock()
    unit: str | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def no_times(sources: Sources, one_row_each: bool) -> Times:
    """The times of cross-sectional data."""
    subject = sources.subject
    repeated = (np.bincount(subject + 1)[subject + 1] > 1) & (subject >= 0)
    if one_row_each and repeated.any():
        raise InputError(
            f"Without times each subject has one row, but ids repeat in "
            f"{sources.table.where(np.flatnonzero(repeated))}. Name the time column in time=, "
            "or keep one row for each subject."
        )
    return Times(np.zeros(len(subject)))


def choose_clock(
    sources: Sources, name: str, layout: Layout, origin: object, date_format: str | None
) -> Times:
    """Read the training data's times, and record how they were read."""
    moments, unit = _read(sources.table, name, layout, date_format, new=False)
    kind = moments.kind
    if origin is None:
        clock = Clock(kind, FIRST_VISIT if kind == "date" else "none")
    elif not isinstance(origin, str):
        clock = Clock(kind, "fixed", str(origin))
    elif origin in sources:
        clock = Clock(kind, "column", origin)
    else:
        clock = Clock(kind, FIRST_VISIT) if origin == FIRST_VISIT else Clock(kind, "fixed", origin)
    return _times(moments, sources, name, replace(clock, date_format=moments.date_format), unit)


def apply_clock(sources: Sources, name: str, layout: Layout, clock: Clock) -> Times:
    """Read new subjects' times as the training data's were read."""
    if clock.kind != "number":  # Any labels only told the columns of visits apart.
        layout = replace(layout, visit_times=())
    moments, unit = _read(sources.table, name, layout, clock.date_format, new=True)
    if moments.kind != clock.kind and not np.isnan(moments.values).all():
        raise InputError(
            f"Column {name!r} of {sources.table.source} holds {moments.kind}s, but the fit was "
            f"made with {clock.kind}s. Give the times in the same form."
        )
    return _times(moments, sources, name, clock, unit)


def _read(
    table: Table, name: str, layout: Layout, date_format: str | None, new: bool
) -> tuple[Moments, str | None]:
    """The column's moments, and the unit if they come from labels that tell their own times."""
    role, given = "the time", {} if table.own_times else dict(layout.visit_times)
    if table.column(name, role).dtype.kind in "Mm" and not given:
        return read_moments(table, name, role, date_format, lax=new), None
    cells = read_cells(table, name, role)
    if given:
        labels = True
    elif new:
        labels = layout.visit_unit is not None and bool(cells.words)
    else:
        labels = date_format is None and not are_durations(cells) and look_like_labels(cells)
    if labels:
        values, unit, note = read_labels(cells, given, layout.visit_unit)
        return Moments(values, "number", None, notes=(note,)), unit
    moments = read_moments(table, name, role, date_format, new, cells)
    if not new and (
        caution := doubt_labelled_times(cells, table.holder(name, role).labels.get(tidy(name)))
    ):
        moments = moments._replace(cautions=(*moments.cautions, caution))
    return moments, None


def _times(moments: Moments, sources: Sources, name: str, clock: Clock, unit: str | None) -> Times:
    time, notes, cautions = moments.values, list(moments.notes), list(moments.cautions)
    if clock.origin != "none" or np.signbit(time).any():
        time = time + 0.0  # A copy, in which -0 is 0. A long table is spared it if it can be.
    if unit is None:  # Times that come from labels are all shown in a note.
        cautions += doubt_moments(sources.table, name, moments, sources.subject)
    if clock.origin == FIRST_VISIT:
        first = np.full(len(sources.ids) + 1, np.inf)
        np.fmin.at(first, sources.subject, moments.values)
        if sources.common is not None:
            earliest = sources.common.first_visits
            for k, key in enumerate(map(id_key, sources.ids)):
                first[k] = earliest[key] = min(first[k], earliest.get(key, np.inf))
        time -= first[sources.subject]
    elif clock.origin == "fixed":
        time -= _fixed_origin(clock)
    elif clock.origin == "column":
        starts = _starts(sources, time, clock)
        time -= starts.values
        notes += starts.notes
        cautions += starts.cautions
    if clock.kind != "number" or clock.origin != "none":
        start = {
            "none": "",
            FIRST_VISIT: " since each subject's first visit",
            "fixed": f" since {clock.reference}",
            "column": f" since column {clock.reference!r}",
        }[clock.origin]
        notes.insert(
            0, f"Time ({name!r}) is {'counted' if clock.kind == 'number' else 'in days'}{start}."
        )
    if clock.date_format:
        notes.append(f"Dates are read as {clock.date_format}.")
    time = time if clock.kind == "number" else time / _SECONDS_A_DAY
    return Times(time, clock, unit, tuple(notes), tuple(cautions))


def _starts(sources: Sources, time: Float[np.ndarray, " rows"], clock: Clock) -> Moments:
    """Each row's origin, from a column that may hold it once for each subject."""
    name, role = str(clock.reference), "the origin of time"
    needed = ~np.isnan(time) & (sources.subject >= 0)
    cells, cell, borrowed, _ = locate_values(sources, name, role, f"Column {name!r}", needed, time)
    if (gaps := needed & (cell < 0)).any():
        table, rows = sources.locate(name, role, np.flatnonzero(gaps))
        raise InputError(f"Column {name!r} ({role}) is missing in {table.where(rows)}. Fill it in.")
    starts = read_moments(cells.table, name, role, clock.date_format, True, cells)
    if starts.kind != clock.kind:
        raise InputError(
            f"Column {name!r} ({role}) holds {starts.kind}s, but the times are {clock.kind}s. "
            "Give both in the same form."
        )
    owner = np.full(len(starts.values), -1)
    owner[cell[needed]] = sources.subject[needed]
    cautions = (*starts.cautions, *doubt_moments(cells.table, name, starts, owner))
    notes = (f"Where {name!r} is empty, the subject's one recorded value is used.",)
    values = np.where(needed, starts.values[cell], 0.0)
    return starts._replace(values=values, notes=notes * bool(borrowed.any()), cautions=cautions)


def _fixed_origin(clock: Clock) -> float:
    table = Table(pd.DataFrame({"origin": [clock.reference]}))
    example = {"number": number_text(0), "date": "2020-01-31", "duration": "7 days"}[clock.kind]
    message = (
        f"time_origin (--time-origin) is {clock.reference!r}. Use {FIRST_VISIT!r}, the name of a "
        f"column, or a {clock.kind} such as {example!r}."
    )
    try:
        start = read_moments(table, "origin", "", clock.date_format, lax=True)
    except InputError as error:
        raise InputError(message) from error
    if start.kind != clock.kind or np.isnan(start.values[0]):
        raise InputError(message)
    return float(start.values[0])
