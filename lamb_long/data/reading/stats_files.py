"""Read SPSS, Stata and SAS files through pyreadstat."""

import re
from collections.abc import Collection
from pathlib import Path

from ...errors import InputError
from ..remedies import remedy
from ..table import Table, tidy
from .limits import check_shape
from .stats_dates import as_moments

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
    read = getattr(pyreadstat, name)
    try:
        meta = read(str(path), metadataonly=True, **options)[1]
        check_shape(meta.number_rows or 0, meta.number_columns, path.name)
        # pyreadstat knows only some formats of dates, and wraps durations around at 24 hours.
        frame, meta = read(str(path), disable_datetime_conversion=True, **options)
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
    notes = [
        f"Column {name!r} counts Stata's weeks, months or quarters since 1960, and is used as it "
        f"is. To count from first visits, give {remedy('time_origin', 'first_visit')}."
        for name in keys
        if re.match("%-?t[wmq]", meta.original_variable_types.get(name) or "")
    ]
    numbers = {tidy(name): frame[name] for name in moments}
    table = Table(frame, path.name, labels=labels, ordinal=ordinal, labelled=True, numbers=numbers)
    return table.with_columns(moments).noting(*notes)
