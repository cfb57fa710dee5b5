"""A table as the user gave it, which can say where each of its cells came from."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..errors import InputError
from .messages import listing, suggestion


def tidy(name: object) -> str:
    """Spell a name or a level in one way, whatever the spacing and the encoding of accents."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\u200b", "").split())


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
    na_values
        The user's own codes for a missing value.
    labelled
        Whether categories are the labels of numeric codes, and so have an order to offer.
    notes
        Choices made while reading.
    """

    frame: pd.DataFrame
    source: str = "the table"
    unit: str = "row"
    untyped: bool = False
    decimal: str | None = "."
    thousands: str | None = None
    na_values: tuple[str, ...] = ()
    labelled: bool = False
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return tidy(name) in self._positions

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.frame.columns):
            positions.setdefault(tidy(name), []).append(position)
        return positions

    @property
    def names(self) -> list[str]:
        """The distinct column names, in order."""
        return [str(self.frame.columns[first]) for first, *_ in self._positions.values()]

    def column(self, name: str, role: str) -> pd.Series:
        """Find the one column with this name; `role` says in a message why it was wanted."""
        positions = self._positions.get(tidy(name), [])
        if not positions:
            raise InputError(
                f"There is no column {name!r} ({role}) in {self.source}. "
                + suggestion(name, self.names)
            )
        if len(positions) > 1:
            raise InputError(
                f"Columns {listing([p + 1 for p in positions])} of {self.source} are all named "
                f"{name!r}. Rename or remove all but one."
            )
        return self.frame.iloc[:, positions[0]]

    def where(self, rows: Int[np.ndarray, " n"] | Sequence[int]) -> str:
        """Cite rows, given by position, as the user knows them."""
        first = np.sort(rows)[:5]
        labels = listing(self.frame.index[first].tolist(), total=len(rows))
        return f"{self.unit}{'s' if len(rows) > 1 else ''} {labels} of {self.source}"
