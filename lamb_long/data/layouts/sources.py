"""The main table with its optional table of subjects: who each row is, and where columns are."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...errors import InputError
from ..messages.phrases import quoted, suggestion
from ..parsing.ids import code_ids, id_key
from ..table import Table


@dataclass(frozen=True)
class Common:
    """What the assays of one fit have in common. Each adds to it as it is read.

    Attributes
    ----------
    first_visits
        By `id_key`, the earliest moment in any assay whose time counts from the first visit.
    samples
        The names of the samples that any matrix has.
    """

    first_visits: dict[str, float] = field(default_factory=dict)
    samples: set[str] = field(default_factory=set)


@dataclass(frozen=True)
class Sources:
    """The user's tables.

    Attributes
    ----------
    table, subjects
        The measurements, and the table with one row per subject, if any.
    ids
        Every id in the main table, sorted.
    subject
        Each row's position in `ids`; -1 if it has no id.
    subject_row
        Each id's row in `subjects`; -1 if it has none.
    unmeasured
        The ids that only `subjects` has.
    whole, kept
        If rows were selected: the sources with all of them, and the positions of these.
    common
        What the table shares with other assays, if it is one.
    """

    table: Table
    ids: pd.Index
    subject: Int[np.ndarray, " rows"]
    subjects: Table | None
    subject_row: Int[np.ndarray, " ids"]
    unmeasured: tuple[str, ...] = ()
    whole: "Sources | None" = None
    kept: Int[np.ndarray, " rows"] | None = None
    common: Common | None = None

    def sharing(self, common: Common | None) -> "Sources":
        """The same as one of several assays."""
        if common is not None and self.table.joined is not None:
            common.samples.update(map(str, (self.whole or self).table.frame.index))
        return replace(self, common=common)

    def __contains__(self, name: object) -> bool:
        return name in self.table or (self.subjects is not None and name in self.subjects)

    def holder(self, name: str, role: str) -> Table:
        """The one table with this column."""
        if self.subjects is None:
            self.table.column(name, role)
            return self.table
        both = f"{self.table.source} and {self.subjects.source}"
        if name in self.table and name in self.subjects:
            raise InputError(f"Column {name!r} ({role}) is in both {both}. Remove it from one.")
        if name not in self:
            raise InputError(
                f"There is no column {name!r} ({role}) in {both}. "
                + suggestion(name, self.table.names + self.subjects.names)
            )
        return self.table if name in self.table else self.subjects

    def rows_in(self, table: Table) -> Int[np.ndarray, " rows"]:
        """The row of either table that belongs to each row of the main one; -1 if none does."""
        if table is self.table:
            return np.arange(len(table), dtype=np.int32)
        return np.append(self.subject_row, -1).astype(np.int32)[self.subject]

    def locate(
        self, name: str, role: str, rows: Int[np.ndarray, " n"]
    ) -> tuple[Table, Int[np.ndarray, " n"]]:
        """Find the table with a column, and its rows that belong to `rows` of the main table."""
        if (table := self.holder(name, role)) is self.table:
            return table, rows
        found = self.subject_row[self.subject[rows]]
        if (found < 0).any():
            absent = self.ids[np.unique(self.subject[rows[found < 0]])]
            raise InputError(
                f"Column {name!r} ({role}) is missing for the subjects {quoted(absent)}, who are "
                f"not in {table.source}. Add them, with the ids written in the same way."
            )
        return table, found


def link(table: Table, subjects: Table | None, id: str | None) -> Sources:
    """Identify the subject of each row, in both tables."""
    subject, ids = code_ids(table, id)
    if subjects is None:
        return Sources(table, ids, subject, None, np.full(len(ids), -1))
    codes, known = code_ids(subjects, id)
    rows = np.flatnonzero(codes >= 0)
    keys = pd.Index([id_key(value) for value in known])[codes[rows]]
    if keys.has_duplicates:
        raise InputError(
            f"The subjects {quoted(keys[keys.duplicated()].unique())} appear more than once, in "
            f"{subjects.where(rows[keys.duplicated(keep=False)])}. Keep one row for each."
        )
    wanted = [id_key(value) for value in ids]
    subject_row = np.append(rows, -1)[keys.get_indexer(wanted)]
    return Sources(table, ids, subject, subjects, subject_row, tuple(keys.difference(wanted)))
