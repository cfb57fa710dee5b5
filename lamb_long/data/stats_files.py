"""Read SPSS, Stata and SAS files through pyreadstat."""

from collections.abc import Collection
from pathlib import Path

import pandas as pd

from ..errors import InputError
from .messages import quoted
from .table import Table

READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_stats_file(
    path: Path, id: str | None, keys: Collection[str], encoding: str | None
) -> Table:
    """Read a file, making categories of fully labelled columns other than the `keys`."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'lamb-long[stats-files]'."
        ) from error
    options = {"encoding": encoding} if encoding and path.suffix.lower() != ".por" else {}
    frame, meta = getattr(pyreadstat, READERS[path.suffix.lower()])(str(path), **options)
    notes = []
    for name, labels in meta.variable_value_labels.items():
        if name in keys:
            continue
        seen = set(frame[name].dropna())
        if seen <= labels.keys():
            levels = list(dict.fromkeys(labels[value] for value in sorted(seen)))
            ordered = meta.variable_measure.get(name) == "ordinal"
            frame[name] = pd.Categorical(frame[name].map(labels), levels, ordered)
        elif labelled := sorted(seen & labels.keys()):
            notes.append(
                f"Only some values of {name!r} have labels "
                f"({quoted(f'{value}: {labels[value]}' for value in labelled)}), so the values "
                "are used. Name any that mean missing in na_values (--na-values)."
            )
    # These formats store whole numbers as floats.
    if id in frame and frame[id].dtype.kind == "f" and (frame[id] % 1 == 0).all():
        frame[id] = frame[id].astype("int64")
    frame.index += 1
    return Table(frame, path.name, labelled=True, notes=tuple(notes))
