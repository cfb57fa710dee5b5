"""Some subjects' known groups, read from a column as a categorical outcome is."""

import numpy as np
import pandas as pd

from ..analysis.hierarchy import MOST_GROUPS
from ..data.messages.phrases import counted, quoted
from ..data.outcomes.columns import Outcomes
from ..data.parsing.cells import NO_ANSWER, Cells
from ..data.parsing.levels import find_levels
from ..errors import InputError, warn


def _doubts(cells: Cells) -> list[str]:
    """A caution if a word such as "unknown" is about to become a group."""
    vague = [k for k, word in enumerate(cells.words) if word in "?-" or NO_ANSWER.fullmatch(word)]
    if not (found := np.isin(cells.codes, vague)).any():
        return []
    words = quoted(cells.take(np.flatnonzero(found)).shown())
    return [f"{cells.label} has {words}, which is taken for a group.{cells.as_missing(found)}"]


def known_groups(table: Outcomes, column: str) -> pd.Series:
    """Groups by subject id, for those who have one. Each is named as its first row writes it."""
    cells = table.filled_cells(column, "the known groups")
    rows = np.flatnonzero(cells.present)
    levels = find_levels(cells.take(rows))
    if not 2 <= len(levels) <= MOST_GROUPS:
        raise InputError(
            f"{cells.label} names {counted(len(levels), 'group')} among the fitted subjects "
            f"({quoted(levels, 3)}), where 2 to {MOST_GROUPS} are needed. Give a few members of "
            "every group, or choose another column."
        )
    codes = table.level_codes(cells, levels)
    warn([*table.notes, *_doubts(cells)])
    found, first = np.unique(codes[table.subject[rows]], return_index=True)
    names = {
        code: cells.words[cells.codes[row]] if cells.codes[row] >= 0 else cells.numbers[row]
        for code, row in zip(found, rows[first], strict=True)
    }
    return pd.Series(codes, table.ids).dropna().map(names)
