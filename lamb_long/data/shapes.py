"""Recognise tables that are not in the layout that the options describe."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import InputError
from .cells import read_cells
from .levels import looks_numeric, words_in
from .messages import quoted
from .sources import Sources
from .table import Table

_NUMBERED = re.compile(r"(.+?)([_. -](?:[vtwVTW]|visit|wave)?|(?<=[^\W\d_]))(\d+)")


def refuse_one_row_per_subject(table: Table, id: str, time: str) -> None:
    """Show how to reshape a table whose visits lie side by side: bili_1, bili_2, ..."""
    if id not in table or table.column(id, "the subject id").dropna().duplicated().any():
        return
    groups: dict[str, Counter[str]] = defaultdict(Counter)
    for match in filter(None, map(_NUMBERED.fullmatch, table.names)):
        groups[match[2]][match[1]] += 1
    repeated = {sep: [stub for stub in stubs if stubs[stub] > 1] for sep, stubs in groups.items()}
    sep = max(repeated, key=lambda sep: len(repeated[sep]), default="")
    stubs = repeated.get(sep)
    if not stubs:
        return
    examples = [name for name in table.names if name.startswith(stubs[0] + sep)]
    counter = "visit" if time in stubs or time in table else time
    raise InputError(
        f"It seems that {table.source} has one row per subject, with visits side by side "
        f"({quoted(examples, 3)}). Reshape it to one row per visit:\n\n"
        f"    visits = pd.wide_to_long(table, {stubs!r}, i={id!r}, j={counter!r}, sep={sep!r})"
        ".reset_index()"
    )


def refuse_one_row_per_measurement(
    sources: Sources, time: Float[np.ndarray, " rows"], names: Sequence[str]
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
        if looks_numeric(cells) or 2 * len(words_in(cells)) > len(table):
            continue
        others = [other for other in names if other != name]
        left = visits.assign(word=cells.codes[visits.index]).duplicated().sum()
        separates = 3 * repeats > len(visits) and 10 * left < repeats
        beside_numbers = (
            is_pair
            and cells.declared is None
            and len({word.casefold() for word in words_in(cells)}) > 2
            and looks_numeric(read_cells(table, others[0], "a feature"))
        )
        if separates or beside_numbers:
            values = repr(others[0]) if is_pair else "..."
            raise InputError(
                f"It seems that {table.source} has one row per measurement, with the features "
                f"named in column {name!r} ({quoted(words_in(cells), 3)}). If so, give "
                f"names_from={name!r} and values_from={values} (--names-from, --values-from). "
                "If not, list the features in features= (--features)."
            )
