"""The arguments that say where follow-up is in a table."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...errors import InputError
from ..layouts.times import FIRST_VISIT
from ..messages.phrases import suggestion
from ..reading.options import as_list


def check_name(option: str, given: object) -> None:
    """Refuse what cannot name one column."""
    if given is None or pd.api.types.is_list_like(given):
        each = " Call it once for each outcome." * (option == "outcome")
        kind = type(given).__name__
        raise InputError(f"{option} must be the name of one column, not a {kind}.{each}")


class Columns(NamedTuple):
    """The arguments of ``Fit.survival`` that say where follow-up is in the table."""

    time: str | Sequence[str]
    event: str
    entry: str | None
    origin: str | None
    event_value: Any
    censored_value: Any
    date_format: str | None


EVENT_KEYS = (*Columns._fields, "covariates")


class EventRequest(NamedTuple):
    """The option ``event``, checked. An entry that is no column is `start`."""

    columns: Columns
    start: float | str | None
    covariates: tuple[str, ...] | None

    @classmethod
    def parse(cls, given: Any) -> "EventRequest | None":
        if given is None or isinstance(given, cls):
            return given
        if isinstance(given, list | tuple) and len(given) in (2, 3):
            given = dict(zip(EVENT_KEYS, given, strict=False))
        if not isinstance(given, Mapping) or not {"time", "event"} <= given.keys():
            raise InputError(
                "event (--event) must name the column with the end of follow-up and the one that "
                "says how it ended, as in ('years', 'died'), and may name a time of entry third. "
                f"A dict needs 'time' and 'event'. It cannot be {given!r:.100}."
            )
        for key in (key for key in given if key not in EVENT_KEYS):
            raise InputError(f"event has no key {key!r}. {suggestion(str(key), EVENT_KEYS)}")
        entry = given.get("entry")
        start: float | str | None = None
        if isinstance(entry, Real) and not np.isfinite(float(entry)):
            raise InputError(f"The event's entry must be a column or a finite time, not {entry}.")
        if isinstance(entry, Real):
            start, entry = float(entry), None
        elif isinstance(entry, str) and entry == FIRST_VISIT:
            start, entry = entry, None
        columns = Columns._make(map(given.get, Columns._fields))._replace(entry=entry)
        optional = [name for name in (entry, columns.origin) if name is not None]
        for name in (*(as_list(columns.time) or [None]), columns.event, *optional):
            check_name("Each column in event", name)
        covariates = given.get("covariates")
        return cls(
            columns._replace(time=tuple(map(str, as_list(columns.time))), event=str(columns.event)),
            start,
            None if covariates is None else tuple(map(str, as_list(covariates))),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that it reads."""
        time, event, entry, origin = self.columns[:4]
        return (*time, event, *(str(name) for name in (entry, origin) if name is not None))
