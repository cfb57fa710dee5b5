"""Read the event of a joint fit from the tables that hold the measurements."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import InputError
from ..layouts.sources import Sources
from ..layouts.times import Times
from ..messages.phrases import counted, quoted
from ..messages.remedies import joined
from ..panel.arrays import Panel
from ..panel.event import Event, Fates
from ..parsing.dates import read_moments
from ..table import Table
from .clocks import DAY, Origin, read_clocks
from .columns import Outcomes
from .events import MOST_CAUSES, read_causes
from .follow_up import collapse, doubt_gaps
from .request import EVENT_KEYS, Columns, EventRequest

_ROLE = "of the event"


class _Visits(Outcomes):
    def selection(self, subject: int) -> str:
        """These rows are a subject's visits, so to choose one of them is no remedy."""
        return ""


def _holder(sources: Sources, names: Sequence[str]) -> Table:
    first, *others = (sources.holder(name, _ROLE) for name in names)
    if any(other is not first for other in others):
        raise InputError(
            f"The event's columns ({quoted(names)}) are partly in {sources.table.source}, and "
            "partly in the table of subjects. Put them all in one."
        )
    return first


def _origin(
    panel: Panel, sources: Sources, times: Times, subject: np.ndarray
) -> tuple[Origin | None, list[str]]:
    """What was subtracted from each subject's times of measurement, and a note on it."""
    name, clock, layout = panel.schema.time, times.clock, panel.schema.layout
    labelled = times.unit is not None or (layout.visit_times and not sources.table.own_times)
    if name is None or clock.origin == "none" or labelled:
        return None, []
    written = read_moments(sources.table, name, "the time", clock.date_format, lax=True).values
    shifts = pd.Series(written / (1 if clock.kind == "number" else DAY) - times.time)
    zero = shifts.groupby(subject).first().reindex(range(len(panel.ids))).to_numpy()
    note = f"The event's times are counted from the same origin as {name!r}."
    return Origin(clock.kind, zero), [note] * (clock.kind == "number")


def _naming(status: str, times: list[str]) -> str:
    return f"event={(times, status)!r}, or put them in one column"


def _check_order(outcomes: Outcomes, columns: Columns) -> None:
    """Refuse a status that looks like a time, beside a time that looks like a status."""
    time, status = columns.time[0], columns.event
    few, many = (outcomes.cells(name, _ROLE) for name in (time, status))
    kinds = [len(cells.words) + pd.Series(cells.numbers).nunique() for cells in (few, many)]
    named = columns.event_value is not None or columns.censored_value is not None
    if kinds[0] <= 1 + MOST_CAUSES < kinds[1] and not named and not many.words:
        raise InputError(
            f"The event's time, {time!r}, has {counted(kinds[0], 'value')}, and its status, "
            f"{status!r}, has {kinds[1]:,}. Name the time first, as in event={(status, time)!r} "
            f"(--event {joined([status, time])})."
        )


def with_fates(panel: Panel, sources: Sources, times: Times, request: EventRequest) -> Panel:
    """The panel with its subjects' follow-up as it is written. `pieces.settle` completes it."""
    columns, table = request.columns, _holder(sources, request.names)
    subject = np.append(panel.ids.get_indexer(sources.ids), -1)[sources.subject]
    rows = sources.rows_in(table)
    used = np.flatnonzero((subject >= 0) & (rows >= 0))
    if table is not sources.table:
        used = used[np.unique(rows[used], return_index=True)[1]]
    outcomes = _Visits(table, panel.ids, rows[used], subject[used], (), {}, ())
    for name in (columns.event, *columns.time[: len(columns.time) == 1]):
        outcomes.filled_cells(name, _ROLE)
    _check_order(outcomes, columns)
    origin, notes = _origin(panel, sources, times, subject)
    cells = outcomes.cells(columns.event, _ROLE)
    if columns.date_format is None and outcomes.cells(columns.time[0], _ROLE).words:
        columns = columns._replace(date_format=times.clock.date_format)
    try:
        end, entry = read_clocks(outcomes, columns, origin)
        events = read_causes(cells, columns.event_value, columns.censored_value)
    except InputError as error:
        if not (keys := [key for key in EVENT_KEYS[2:] if f"{key}=" in str(error)]):
            raise
        pattern = {"time": columns.time[0], "event": columns.event}
        where = f"event={str(pattern)[:-1]}, {keys[0]!r}: ...}}"
        raise InputError(f"{error} In Python, that goes into {where}.") from None
    if entry is None:
        outcomes.per_subject(end.cells, end.values)
    entries, ends, causes, _ = collapse(outcomes, end, entry, cells, events.causes)
    naming = partial(_naming, columns.event)
    gaps = doubt_gaps(outcomes, list(columns.time), ends, causes, naming)
    unknown = np.isnan(ends + causes) | np.isnan(entries)
    fates = Fates(_blank(entries, unknown), _blank(ends, unknown), np.where(unknown, 0, causes))
    event = Event(tuple(columns.time), columns.event, events.names)
    return replace(
        panel,
        schema=replace(panel.schema, event=event),
        fates=fates._replace(cause=fates.cause.astype(np.int8)),
        notes=(*panel.notes, *notes, *filter(None, [events.reading])),
        cautions=(*panel.cautions, *gaps, *end.notes, *events.notes),
    )


def _blank(times: Float[np.ndarray, " N"], unknown: np.ndarray) -> Float[np.ndarray, " N"]:
    return np.where(unknown, np.nan, times)
