"""The times of follow-up, from numbers, dates or durations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import InputError
from ..messages.remedies import remedy
from ..parsing.cells import Cells
from ..parsing.dates import read_moments
from ..parsing.placeholders import doubt_moments
from ..reading.options import as_list
from ..table import parts, tidy
from .columns import Outcomes
from .request import Columns, check_name

DAY = 86400


class Clock(NamedTuple):
    """A column of times by row, with dates and durations in days."""

    cells: Cells
    values: Float[np.ndarray, " n"]
    kind: str
    notes: tuple[str, ...]


class Origin(NamedTuple):
    """What each subject's times of this kind are counted from, if no column says."""

    kind: str
    zero: Float[np.ndarray, " N"]


def _clock(outcomes: Outcomes, name: str, role: str, date_format: str | None) -> Clock:
    cells = outcomes.cells(name, role)
    if not (cells.words or date_format) or not cells.present.any():
        return Clock(cells, cells.as_numbers(), "number", (*outcomes.far_values(cells),))
    rows, values = np.flatnonzero(cells.present), np.full(len(cells.codes), np.nan)
    table = outcomes.table.take(outcomes.rows[rows])
    found = read_moments(table, name, role, date_format, lax=True)
    values[rows] = found.values / (1 if found.kind == "number" else DAY)
    far = doubt_moments(table, name, found, outcomes.subject[rows])
    return Clock(cells, values, found.kind, (*found.notes, *found.cautions, *far))


def time_names(outcomes: Outcomes, time: object) -> list[str]:
    if isinstance(time, str) and time not in outcomes.table and len(parts(time)) > 1:
        return parts(time)
    for name in (names := as_list(time) or [None]):
        check_name("time", name)
    return names


def read_clocks(
    outcomes: Outcomes, columns: Columns, usual: Origin | None = None
) -> tuple[Clock, Clock | None]:
    """The ends and the entries, counted from the origin."""
    role, form = "the time of the event or of censoring", columns.date_format
    ends = [_clock(outcomes, name, role, form) for name in time_names(outcomes, columns.time)]
    entry, origin = (
        None if name is None else _clock(outcomes, name, role, form)
        for name, role in ((columns.entry, "the time of entry"), (columns.origin, "the origin"))
    )
    clocks = [clock for clock in (*ends, entry, origin) if clock and clock.cells.present.any()]
    if len(kinds := {clock.kind: clock.cells.name for clock in clocks}) > 1:
        mixed = " but ".join(f"{name!r} holds {kind}s" for kind, name in kinds.items())
        raise InputError(f"Column {mixed}. Give all the times of follow-up in one way.")
    values = reduce(lambda a, b: np.where(np.isnan(a), b, a), (end.values for end in ends))
    notes = tuple(note for clock in clocks for note in clock.notes)
    end = ends[0]._replace(values=values, kind=next(iter(kinds), "number"), notes=notes)
    if origin is not None:
        zero = outcomes.per_subject(origin.cells, origin.values)[outcomes.subject]
    elif usual is not None and usual.kind == end.kind:
        zero = usual.zero[outcomes.subject]
    elif end.kind != "date":
        zero = np.zeros(len(values))
    elif entry is not None:
        zero = pd.Series(entry.values).groupby(outcomes.subject).transform("min").to_numpy()
    else:
        others = _earlier_dates(outcomes, end) or ["COLUMN"]
        raise InputError(
            f"{end.cells.label} holds dates. For dates, name the column that follow-up is counted "
            f"from, as in {remedy('origin', others[0])}."
        )
    for clock in ends:
        early = clock.values - zero < 0
        advice = "Give the time since each subject's entry." + clock.cells.as_missing(early)
        clock.cells.refuse(
            early, "has negative times" + " from the origin" * bool(zero.any()), advice
        )
    return end._replace(values=values - zero), entry and entry._replace(values=entry.values - zero)


def other_clocks(outcomes: Outcomes, taken: Sequence[str]) -> Iterator[Clock]:
    """The table's other columns that can be read as times."""
    apart = replace(outcomes, _blanked={})
    for name in outcomes.table.names:
        if tidy(name) not in map(tidy, taken):
            try:
                yield _clock(apart, name, "", None)
            except InputError:
                continue


def _earlier_dates(outcomes: Outcomes, end: Clock) -> list[str]:
    """The columns of dates that the ends never precede, the latest first."""
    found = [
        (clock.cells.name, float(np.nanmean(clock.values)))
        for clock in other_clocks(outcomes, [end.cells.name])
        if clock.kind == "date" and not (clock.values > end.values).any()
    ]
    return [name for name, _ in sorted(found, key=lambda pair: -pair[1])]
