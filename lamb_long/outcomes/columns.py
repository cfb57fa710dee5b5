"""Columns of a user's table of outcomes, lined up with the subjects of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..data import Panel
from ..data.layouts import read_by_subject
from ..data.messages.phrases import quoted
from ..data.parsing.cells import Cells, read_cells
from ..data.parsing.ids import code_ids, id_key
from ..data.parsing.levels import code_levels
from ..data.reading import check_read_options
from ..data.table import Table
from ..errors import InputError


@dataclass(frozen=True)
class Outcomes:
    """A table, the rows of it that belong to fitted subjects, and whose those rows are."""

    table: Table
    ids: pd.Index
    rows: Int[np.ndarray, " n"]
    subject: Int[np.ndarray, " n"]
    notes: tuple[str, ...]

    def cells(self, name: str, role: str) -> Cells:
        """The fitted subjects' cells in one column."""
        return read_cells(self.table, name, role).take(self.rows)

    def filled_cells(self, name: str, role: str) -> Cells:
        """The same, of a column that must have some value."""
        cells = self.cells(name, role)
        if not cells.present.any():
            raise InputError(f"Column {name!r} is empty for every fitted subject. Choose another.")
        return cells

    def level_codes(self, cells: Cells, levels: tuple[str, ...]) -> Float[np.ndarray, " N"]:
        """The position of each subject's level, or NaN."""
        codes = np.full(len(cells.codes), np.nan)
        codes[cells.present] = code_levels(cells.take(np.flatnonzero(cells.present)), levels)
        return self.per_subject(cells, codes)

    def per_subject(self, cells: Cells, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " N"]:
        """Each subject's one value, or NaN. A subject may have many rows, if they agree."""
        found, present = np.full(len(self.ids), np.nan), ~np.isnan(values)
        found[self.subject[present]] = values[present]
        if (clashes := present & (found[self.subject] != values)).any():
            first = self.subject[clashes][0]
            cells.refuse(
                present & (self.subject == first),
                f"has different values for subject {str(self.ids[first])!r}",
                "Give one value for each subject.",
            )
        return found

    def left_out(self, which: np.ndarray, reason: str) -> list[str]:
        """A message naming the subjects who cannot be used, if there are any."""
        if not which.any():
            return []
        names = quoted(self.ids[which])
        return [f"Left out {which.sum():,} of {len(which):,} subjects {reason}: {names}."]


def read_outcomes(panel: Panel, data: Any, read_options: Mapping[str, Any] | None) -> Outcomes:
    """Match a table's rows to the fit's subjects, by the id column or the index of that name."""
    name = panel.schema.id
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    table = read_by_subject(frame, check_read_options(read_options), name)
    codes, known = code_ids(table, name)
    position = {id_key(value): k for k, value in enumerate(panel.ids)}
    matched = np.array([position.get(id_key(value), -1) for value in known] + [-1])
    subject = matched[codes]
    rows = np.flatnonzero(subject >= 0)
    if not len(rows):
        raise InputError(
            f"None of the ids in {table.source} ({quoted(known, 3)}) is a subject of the fit "
            f"({quoted(panel.ids, 3)}). Write the ids as in the fitted data."
        )
    notes = list(table.notes)
    if len(others := known[matched[:-1] < 0]):
        notes.append(f"Ids in {table.source} that are not in the fit: {quoted(others)}.")
    if (codes < 0).any():
        notes.append(f"There is no id in {table.where(np.flatnonzero(codes < 0))}.")
    return Outcomes(table, panel.ids, rows, subject[rows], tuple(notes))
