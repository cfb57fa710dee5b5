"""Find each feature's cells, in a table with one row per visit or one per measurement."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...errors import InputError
from ..messages.phrases import suggestion
from ..messages.remedies import remedy
from ..parsing.cells import Cells, read_cells
from ..parsing.levels import natural_key
from ..table import Table, tidy

UNNAMED = re.compile(r"|Unnamed: \d+")
#: The rows that HTSeq, STAR, featureCounts, HUMAnN and search engines write among the features.
_NO_FEATURES = {
    "a counter's summary": re.compile(
        r"(__)?(no_feature|too_low_aQual|not_aligned|alignment_not_unique)|__[a-z][a-zA-Z_]*[a-z]|"
        r"N_(unmapped|multimapping|noFeature|ambiguous)|Unassigned_[A-Z]\w+|"
        r"UN(MAPPED|INTEGRATED|GROUPED)(\|.*)?"
    ),
    "a contaminant or decoy": re.compile(
        r"((CON|REV)__|DECOY_|contam_|cRAP\b|Cont_[A-Z]\d|(?i:rev|decoy|cont)_(sp|tr)\|).*"
    ),
}


def no_feature(name: str) -> str | None:
    """What a pipeline means by this name, if that is no feature."""
    return next((what for what, form in _NO_FEATURES.items() if form.fullmatch(name)), None)


def visit_features(table: Table, taken: Sequence[str]) -> tuple[list[str], list[str]]:
    """Every column that has no other role; and apart, the row names that R and pandas write."""
    others = set(map(tidy, taken))
    offered = table.names if table.measured is None else dict.fromkeys(table.measured)
    names = [name for name in offered if tidy(name) not in others]
    unnamed = list(filter(UNNAMED.fullmatch, names))
    for name in unnamed:
        position = list(map(str, table.frame.columns)).index(name)
        fractions = np.nan_to_num(read_cells(table, name, "a feature").numbers) % 1
        if position > 0 or fractions.any() or table.column(name, "").duplicated().any():
            raise InputError(
                f"Column {position + 1} of {table.source} has no name. Name it, remove it, or "
                "list the features in features= (--features)."
            )
    return [name for name in names if name not in unnamed], unnamed


def visit_cells(table: Table, name: str, empty: bool = False) -> Cells:
    """The cells that are present in a feature's column, or with ``empty`` all of them."""
    if table.column(name, "a feature").dtype.kind in "Mm":
        raise InputError(
            f"Column {name!r} holds dates or durations, which cannot be a feature. Convert it to "
            f"a number, or leave it out with {remedy('ignore', [name])}."
        )
    cells = read_cells(table, name, "a feature")
    rows = np.flatnonzero(cells.present | empty).astype(np.int32)  # Every feature keeps its own.
    return replace(cells, rows=rows) if len(rows) == len(table) else cells.take(rows)


class Measurements:
    """A table with one row per measurement, grouped by feature."""

    def __init__(self, table: Table, names_from: str, values_from: str) -> None:
        column = table.column(names_from, "the feature names")
        # To convert only the distinct names is much quicker, but objects may be of mixed types.
        plain = column.dtype != object or pd.api.types.infer_dtype(column) == "string"
        codes, found = pd.factorize(column if plain else column.astype("string"))
        spellings = [tidy(name) for name in found.astype("string").tolist()]
        self.names = sorted(set(spellings) - {""}, key=natural_key)
        self._position = {name: k for k, name in enumerate(self.names)}
        lookup = [self._position.get(name, -1) for name in spellings] + [-1]
        # NumPy sorts 16-bit integers in linear time.
        codes = np.array(lookup, np.int16 if len(lookup) < 2**15 else np.int32)[codes]
        cells = read_cells(table, values_from, "the values")
        # Unordered categories here are the values of all features together, not levels.
        self._cells = cells if cells.ordered else replace(cells, declared=None)
        present = cells.present
        cells.refuse(
            present & (codes < 0),
            f"has a value with no feature name in column {names_from!r}",
            "Fill in the name, or remove the row.",
        )
        self._empty = np.flatnonzero(~present & (codes >= 0)).astype(np.int32)
        self._empty_codes = codes[self._empty]
        codes[~present] = -1
        self._order = np.argsort(codes, kind="stable").astype(np.int32)
        self._bounds = np.searchsorted(codes[self._order], np.arange(len(self.names) + 1))
        self._columns = names_from, values_from

    def cells(self, name: str, empty: bool = False) -> Cells:
        """The cells that are present for a feature, or with ``empty`` all of them."""
        k = self._position.get(tidy(name))
        if k is None:
            raise InputError(
                f"There is no feature {name!r} in column {self._columns[0]!r}. "
                + suggestion(name, self.names)
            )
        rows = self._order[self._bounds[k] : self._bounds[k + 1]]
        if empty:
            rows = np.union1d(rows, self._empty[self._empty_codes == k])
        cells = self._cells.take(rows)
        return replace(cells, name=name, label=f"Feature {name!r} (column {self._columns[1]!r})")
