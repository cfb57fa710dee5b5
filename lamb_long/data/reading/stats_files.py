"""Read SPSS, Stata and SAS files through pyreadstat."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ..messages.phrases import listing, quoted
from ..messages.remedies import remedy
from ..parsing.cells import number_text
from ..table import Table, tidy
from .limits import check_memory, check_shape
from .stats_dates import as_moments, counted_in

READERS = {
    ".sav": ("spss", "read_sav"),
    ".zsav": ("spss", "read_sav"),
    ".por": ("spss", "read_por"),
    ".dta": ("stata", "read_dta"),
    ".sas7bdat": ("sas", "read_sas7bdat"),
    ".xpt": ("sas", "read_xport"),
}


def read_stats_file(
    path: Path, id: str | None, keys: Collection[str], encoding: str | None
) -> Table:
    """Read a file with its dates. Codes stay codes, with their labels beside them."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'lamb-long[stats-files]'."
        ) from error
    program, name = READERS[path.suffix.lower()]
    options = {"encoding": encoding} if encoding and name != "read_por" else {}
    # pyreadstat knows only some formats of dates, and wraps durations around at 24 hours.
    read = partial(
        getattr(pyreadstat, name), str(path), disable_datetime_conversion=True, **options
    )
    try:
        meta = read(metadataonly=True)[1]
        check_shape(meta.number_rows or 0, meta.number_columns, path.name)
        check_memory(meta.number_rows or 0, 8 * meta.number_columns, path.name)
        frame, meta = read()
        notes = list(_declared_missing(read, frame, path.name)) if name == "read_sav" else []
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise InputError(
            f"The text in {path.name} is not {encoding or 'in the encoding that it declares'}. "
            f"Name its encoding, as in {remedy('encoding', 'cp1252')} for Western European Windows."
        ) from error
    # These formats store whole numbers as floats.
    if id in frame and frame[id].dtype.kind == "f" and (frame[id] % 1 == 0).all():
        frame[id] = frame[id].astype("int64")
    frame.index += 1
    moments = {
        name: found
        for name, shown_as in meta.original_variable_types.items()
        if shown_as and (found := as_moments(frame[name], program, shown_as)) is not None
    }
    labels = {tidy(name): labels for name, labels in meta.variable_value_labels.items()}
    ordinal = frozenset(tidy(n) for n, kind in meta.variable_measure.items() if kind == "ordinal")
    formats = {n: f for n, f in meta.original_variable_types.items() if f and n not in moments}
    notes += _counts_of_time(program, formats, keys)
    numbers = {tidy(name): frame[name] for name in moments}
    table = Table(frame, path.name, labels=labels, ordinal=ordinal, labelled=True, numbers=numbers)
    return table.with_columns(moments).noting(*notes)


def _declared_missing(read: Callable[..., Any], frame: pd.DataFrame, file: str) -> Iterator[str]:
    """A note on SPSS's user-missing values, which the frame has as empty cells."""
    names = list(read(metadataonly=True, user_missing=True)[1].missing_ranges)
    told = []
    for name, column in read(usecols=names, user_missing=True)[0].items() if names else ():
        blanked = column[column.notna() & (column != frame[name])]
        codes = [number_text(x) if isinstance(x, float) else x for x in sorted(set(blanked))]
        told += [f"{len(blanked):,} in {name!r} ({listing(codes)})"] * bool(codes)
    if told:
        yield f"Cells blanked because {file} declares their values missing: {listing(told, 30)}."


def _counts_of_time(
    program: str, formats: Mapping[str, str], keys: Collection[str]
) -> Iterator[str]:
    """Notes on the columns that their program shows as dates, but that stay numbers."""
    by_unit: dict[str, list[str]] = {}
    for name, shown_as in formats.items():
        if unit := counted_in(program, shown_as):
            by_unit.setdefault(unit, []).append(name)
    for unit, names in by_unit.items():
        note = f"By their format, the numbers in {quoted(names, 10)} count {unit}. "
        note += "They are used as they are."
        if any(name in keys for name in names):
            note += f" To count from first visits, give {remedy('time_origin', 'first_visit')}."
        yield note
