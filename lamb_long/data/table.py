"""A table as the user gave it, which can say where each of its cells came from."""

import csv
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api.types import is_object_dtype

from ..errors import InputError
from .messages.phrases import listing, suggestion


def tidy(name: object) -> str:
    """Spell a name or a level in one way, whatever the spacing and the encoding of accents."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


def parts(names: str) -> list[str]:
    """Split on commas, except within double quotes."""
    row = next(csv.reader([" ".join(names.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in row]


def number_together(*keys: np.ndarray) -> Int[np.ndarray, " n"]:
    """Number the combinations of the keys' values as they appear. NaN is a value like any other.

    A MultiIndex would make a tuple of every row.
    """
    frame = pd.DataFrame(dict(enumerate(keys)), copy=False)
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


@dataclass(frozen=True)
class Table:
    """Cells, and how to read and cite them.

    Attributes
    ----------
    frame
        The cells. For a file, the index holds the line or row numbers that an editor shows.
    source
        What messages call the table.
    unit
        What messages call one of its rows.
    untyped
        Whether the cells come from a format without column types, such as CSV.
    decimal, thousands
        The marks in numbers that are written as text. `decimal` is None if nothing settles it.
    labels, ordinal
        By column, the labels of its codes, and the columns whose codes are declared in order.
    labelled
        Whether categories are the labels of numeric codes, and so have an order to offer.
    numbers
        For the columns that are dates or durations by their format, the numbers that are stored.
    joined
        Further columns for the same rows, such as a sample sheet's, with marks of their own.
    measured
        The columns that may be features without being named as such; None for all.
    about, spent
        For a matrix, a table with a row that describes each column; and the names that `ignore`
        may give although they are no columns, as those of descriptions and of samples are not.
    own_times
        Whether visits lay side by side with a time each, so that their labels are not the times.
    notes, cautions, excluded
        The choices made so far, what deserves a warning, and what was left out.
    """

    frame: pd.DataFrame
    source: str = "the table"
    unit: str = "row"
    untyped: bool = False
    decimal: str | None = "."
    thousands: str | None = None
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    ordinal: frozenset[str] = frozenset()
    labelled: bool = False
    numbers: Mapping[str, pd.Series] = field(default_factory=dict)
    joined: "Table | None" = None
    measured: tuple[str, ...] | None = None
    about: "Table | None" = None
    spent: tuple[str, ...] = ()
    own_times: bool = False
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    excluded: tuple[tuple[str, str, str], ...] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return tidy(name) in self._positions or (self.joined is not None and name in self.joined)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.frame.columns):
            positions.setdefault(tidy(name), []).append(position)
        return positions

    @cached_property
    def _latest(self) -> dict[int, pd.Series]:
        """The last column asked for, by position. Pandas takes longer to find one than to read."""
        return {}

    @property
    def names(self) -> list[str]:
        """The distinct column names, in order."""
        columns = self.frame.columns.tolist()
        own = [str(columns[first]) for first, *_ in self._positions.values()]
        return own if self.joined is None else list(dict.fromkeys(own + self.joined.names))

    def holder(self, name: str, role: str) -> "Table":
        """This table or the joined one, whichever has the column."""
        if self.joined is None or name not in self.joined:
            return self
        if tidy(name) in self._positions:
            raise InputError(
                f"Column {name!r} ({role}) is in both {self.source} and {self.joined.source}. "
                "Rename it in one."
            )
        return self.joined

    def column(self, name: str, role: str) -> pd.Series:
        """Find the one column with this name; `role` says in a message why it was wanted."""
        if (holder := self.holder(name, role)) is not self:
            return holder.column(name, role)
        positions = self._positions.get(tidy(name), [])
        if not positions:
            also = "" if self.joined is None else f" or {self.joined.source}"
            raise InputError(
                f"There is no column {name!r} ({role}) in {self.source}{also}. "
                + suggestion(name, self.names)
            )
        if len(positions) > 1:
            raise InputError(
                f"Columns {listing([p + 1 for p in positions])} of {self.source} are all named "
                f"{name!r}. Rename or remove all but one."
            )
        if (column := self._latest.get(positions[0])) is None:
            self._latest.clear()
            column = self._latest[positions[0]] = self.frame.iloc[:, positions[0]]
        return column

    def describes(self, name: str) -> bool:
        """Whether this names a column that describes a matrix's features, and no other."""
        return self.about is not None and name in self.about and name not in self

    def is_plain(self, name: str) -> bool:
        """Whether exactly one column has this name."""
        tables = (self,) if self.joined is None else (self, self.joined)
        return sum(len(table._positions.get(tidy(name), ())) for table in tables) == 1

    def extended(self, key: str, name: str) -> list[str]:
        """The columns behind the id or the feature names, and one more."""
        return [*(parts(key) if all(part in self for part in parts(key)) else [key]), name]

    def where(self, rows: Int[np.ndarray, " n"] | Sequence[int]) -> str:
        """Cite rows, given by position, as the user knows them."""
        distinct = np.sort(pd.unique(np.ravel(rows)))
        labels = listing(self.frame.index[distinct[:5]].tolist(), total=len(distinct))
        return f"{self.unit}{'s' if len(distinct) > 1 else ''} {labels} of {self.source}"

    def each(self, change: Callable[["Table"], "Table"]) -> "Table":
        """Change this table and the joined one, each as if it were alone."""
        joined = None if self.joined is None else change(self.joined)
        return replace(change(replace(self, joined=None)), joined=joined)

    def take(self, rows: Int[np.ndarray, " n"]) -> "Table":
        """Select rows by position."""
        return self.each(lambda table: replace(table, frame=table.frame.iloc[rows]))

    def with_columns(self, columns: Mapping[str, pd.Series]) -> "Table":
        """Replace or add columns, in a copy."""
        if not columns:
            return self
        arrays = [column.array for _, column in self.frame.items()]
        names = self.frame.columns.tolist()
        for name, column in columns.items():
            if tidy(name) in self._positions:
                arrays[self._positions[tidy(name)][0]] = column.array
            else:
                arrays.append(column.array)
                names.append(name)
        return replace(self, frame=frame_of(names, arrays, self.frame.index))

    def as_stored(self, names: Iterable[str]) -> "Table":
        """The table with numbers in these columns, if only a format made dates of them."""
        stored = self.numbers.keys() & set(map(tidy, names))
        return self.with_columns({name: self.numbers[name] for name in stored})

    def noting(self, *notes: str) -> "Table":
        """The table with further notes."""
        return replace(self, notes=self.notes + notes)

    def warning(self, *cautions: str) -> "Table":
        """The table with further cautions."""
        return replace(self, cautions=self.cautions + cautions)


def frame_of(names: Sequence[Any], arrays: Sequence[Any], index: pd.Index) -> pd.DataFrame:
    """A frame whose names and index labels may repeat."""
    # pandas 3 would convert objects that are text, and so copy a shared text for every row.
    columns = (pd.Series(a, dtype=object, copy=False) if is_object_dtype(a) else a for a in arrays)
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns = index, pd.Index(names, dtype=object, tupleize_cols=False)
    return frame
