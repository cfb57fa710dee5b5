"""Turn a column of numbers, dates or durations into times since an origin."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import InputError
from .cells import number_text
from .dates import read_moments
from .schema import Clock
from .sources import Sources
from .table import Table

FIRST_VISIT = "first_visit"
_SECONDS_A_DAY = 86400.0


def choose_clock(
    sources: Sources, name: str, origin: object, date_format: str | None
) -> tuple[Float[np.ndarray, " rows"], Clock]:
    """Read the training data's times, and record how they were read."""
    moments, kind, date_format = read_moments(sources.table, name, "the time", date_format)
    if origin is None:
        clock = Clock(kind, FIRST_VISIT if kind == "date" else "none")
    elif not isinstance(origin, str):
        clock = Clock(kind, "fixed", str(origin))
    elif origin in sources.table or (sources.subjects is not None and origin in sources.subjects):
        clock = Clock(kind, "column", origin)
    else:
        clock = Clock(kind, FIRST_VISIT) if origin == FIRST_VISIT else Clock(kind, "fixed", origin)
    clock = replace(clock, date_format=date_format)
    return _since_origin(moments, sources, clock), clock


def apply_clock(sources: Sources, name: str, clock: Clock) -> Float[np.ndarray, " rows"]:
    """Read new subjects' times as the training data's were read."""
    moments, kind, _ = read_moments(sources.table, name, "the time", clock.date_format, lax=True)
    if kind != clock.kind and not np.isnan(moments).all():
        raise InputError(
            f"Column {name!r} of {sources.table.source} holds {kind}s, but the fit was made with "
            f"{clock.kind}s. Give the times in the same form."
        )
    return _since_origin(moments, sources, clock)


def describe_clock(name: str, clock: Clock) -> list[str]:
    """Say what was done to the times, if anything was."""
    notes = []
    if clock.kind != "number" or clock.origin != "none":
        start = {
            "none": "",
            FIRST_VISIT: " since each subject's first visit",
            "fixed": f" since {clock.reference}",
            "column": f" since column {clock.reference!r}",
        }[clock.origin]
        unit = "counted" if clock.kind == "number" else "in days"
        notes.append(f"Time ({name!r}) is {unit}{start}.")
    if clock.date_format:
        notes.append(f"Dates are read as {clock.date_format}.")
    return notes


def _since_origin(
    moments: Float[np.ndarray, " rows"], sources: Sources, clock: Clock
) -> Float[np.ndarray, " rows"]:
    time = moments + 0.0
    if clock.origin == FIRST_VISIT:
        first = np.full(len(sources.ids) + 1, np.inf)
        np.fmin.at(first, sources.subject, moments)
        time -= first[sources.subject]
    elif clock.origin == "fixed":
        time -= _fixed_origin(clock)
    elif clock.origin == "column":
        name, role = str(clock.reference), "the origin of time"
        rows = np.flatnonzero(~np.isnan(moments) & (sources.subject >= 0))
        table, found = sources.locate(name, role, rows)
        starts, kind, _ = read_moments(table, name, role, clock.date_format, lax=True)
        if np.isnan(starts[found]).any():
            where = table.where(np.unique(found[np.isnan(starts[found])]))
            raise InputError(f"Column {name!r} ({role}) is missing in {where}. Fill it in.")
        if kind != clock.kind:
            raise InputError(
                f"Column {name!r} ({role}) holds {kind}s, but the times are {clock.kind}s. "
                "Give both in the same form."
            )
        time[rows] -= starts[found]
    return time if clock.kind == "number" else time / _SECONDS_A_DAY


def _fixed_origin(clock: Clock) -> float:
    table = Table(pd.DataFrame({"origin": [clock.reference]}))
    example = {"number": number_text(0), "date": "2020-01-31", "duration": "7 days"}[clock.kind]
    message = (
        f"time_origin (--time-origin) is {clock.reference!r}. Use {FIRST_VISIT!r}, the name of a "
        f"column, or a {clock.kind} such as {example!r}."
    )
    try:
        start, kind, _ = read_moments(table, "origin", "", clock.date_format, lax=True)
    except InputError as error:
        raise InputError(message) from error
    if kind != clock.kind or np.isnan(start[0]):
        raise InputError(message)
    return float(start[0])
