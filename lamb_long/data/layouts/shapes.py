"""Recognise tables that are not in the layout that the options describe."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...errors import InputError
from ..messages.phrases import nearest, quoted, suggestion
from ..messages.remedies import remedy
from ..parsing.cells import read_cells
from ..parsing.levels import looks_numeric, words_in
from ..reading.grid import ROW_NAMES
from ..table import Table
from .side_by_side import is_evident, split_names
from .sources import Sources


def refuse_absent_keys(
    table: Table, subjects: Table | None, ids: Sequence[str], time: str | None
) -> None:
    """Refuse a table without the id, or a matrix whose sample sheet was given as its subjects."""
    absent = [name for name in ids if name not in table]
    if subjects is not None and time is not None and time in subjects and time not in table:
        raise InputError(
            f"The time ({time!r}) is in {subjects.source}, and not in {table.source}. If the "
            "first describes the samples of the second, give it as samples= (--samples) in place "
            "of subjects= (--subjects), with its column of subjects as the id."
        )
    if not absent:
        return
    also = "" if table.joined is None else f" or {table.joined.source}"
    message = (
        f"There is no column {absent[0]!r} (the subject id) in {table.source}{also}. "
        + suggestion(absent[0], table.names)
    )
    if table.joined is None and nearest(absent[0], table.names) is None:
        if table.untyped and not table.names[0]:
            message += f" For the first column, which has no name, give {remedy('id', ROW_NAMES)}."
        if time is None or time not in table:
            message += (
                " If this is a matrix whose samples are described in another table, give that in "
                "samples= (--samples)."
            )
    raise InputError(message)


def refuse_one_time_per_subject(table: Table, names: Sequence[str], time: str) -> None:
    """Refuse a column with one time for each subject, beside visits that lie side by side."""
    split = split_names(names, time, (), ())
    if not is_evident(split, ()):
        return
    stubs = list(dict.fromkeys(stub for stub, _ in split.values()))
    free = next(n for n in ("visit", "time", "visit time") if n not in table and n not in stubs)
    raise InputError(
        f"It seems that {table.source} has one row per subject, with visits side by side "
        f"({quoted(split, 3)}), but {time!r} holds one time for each subject. To take the times "
        f"from the columns' names, give a name that no column has: {remedy('time', free)}. Or "
        f"name the one of {quoted(stubs)} that holds them."
    )


def refuse_one_row_per_measurement(
    sources: Sources, time: Float[np.ndarray, " rows"], names: Sequence[str], id: str
) -> None:
    """Refuse to take a column of feature names for a categorical feature.

    The sign is a column of words that tells apart the rows of one visit, or that stands beside
    a single column of numbers.
    """
    table = sources.table
    visits = pd.DataFrame({"subject": sources.subject, "time": time}).dropna()
    repeats = visits.duplicated().sum()
    is_pair = len(names) == 2
    if 3 * repeats <= len(visits) and not is_pair:
        return
    for name in names:
        column = table.column(name, "a feature")
        if column.dtype.kind != "O":
            continue
        cells = read_cells(table, name, "a feature")
        if looks_numeric(cells) or 2 * len(words := words_in(cells)) > len(table):
            continue
        others = [other for other in names if other != name]
        left = visits.assign(word=cells.codes[visits.index]).duplicated().sum()
        separates = 3 * repeats > len(visits) and 10 * left < repeats
        beside_numbers = (
            is_pair
            and cells.declared is None
            and len({word.casefold() for word in words}) > 2
            and looks_numeric(read_cells(table, others[0], "a feature"))
        )
        if others and (separates or beside_numbers):
            values = max(others[:50], key=lambda other: _variety(table, other))
            message = (
                f"It seems that {table.source} has one row per measurement, with the features "
                f"named in column {name!r} ({quoted(words, 3)}). If so, give "
                f"{remedy('names_from', name)} and the column of values, such as "
                f"{remedy('values_from', values)}."
            )
            if not is_pair:
                message += (
                    f" If {name!r} marks versions of a visit, keep one with "
                    f"{remedy('where', {name: words[0]})}; if it is part of the id, give "
                    f"{remedy('id', table.extended(id, name))}."
                )
            raise InputError(f"{message} Otherwise, list the features in features= (--features).")


def _variety(table: Table, name: str) -> tuple[bool, bool, int]:
    """Measured values are numbers, often with fractions, and of many kinds."""
    numbers = read_cells(table, name, "a feature").numbers
    numbers = np.unique(numbers[~np.isnan(numbers)])
    return len(numbers) > 1, bool((numbers % 1).any()), len(numbers)
