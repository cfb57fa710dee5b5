"""Columns of a user's table of outcomes, lined up with the subjects of a fit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ..layouts import read_by_subject
from ..layouts.keys import chosen_rows
from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..options import changed_layout
from ..panel.arrays import Panel
from ..panel.schema import Layout
from ..parsing.cells import Cells, read_cells
from ..parsing.ids import code_ids, id_key
from ..parsing.levels import code_levels, with_order, words_in
from ..parsing.missing_codes import Code, holds
from ..parsing.placeholders import doubt_codes, doubt_numbers
from ..reading import check_read_options
from ..reading.options import as_list
from ..table import Table, tidy

#: A column that tells a subject's rows apart, as the endpoint does, has at most this many values.
MOST_KINDS = 30


@dataclass(frozen=True)
class Outcomes:
    """A table, the rows of it that belong to fitted subjects, and whose those rows are.

    ``levels`` are the user's, by column, and ``codes`` are the fit's for a missing value.
    """

    table: Table
    ids: pd.Index
    rows: Int[np.ndarray, " n"]
    subject: Int[np.ndarray, " n"]
    remarks: tuple[str, ...]
    levels: Mapping[str, list[str]]
    codes: tuple[Code, ...]
    _blanked: dict[str, str] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """On the table, and on the columns that have been read."""
        return (*self._blanked.values(), *self.remarks)

    def _coded(self, cells: Cells) -> Bool[np.ndarray, " n"]:
        """The cells with one of the fit's codes. One for all columns may be a real value here."""
        found = np.zeros(len(self.rows), bool)
        for name, code in self.codes:
            if code.strip() and (name is None or tidy(name) == tidy(cells.name)):
                hit = holds(self.table, cells.name, "", [code])[self.rows] & cells.present
                own, others = cells.numbers[hit], cells.numbers[~hit & ~np.isnan(cells.numbers)]
                among = (others <= own[:1, None]).any() and (others >= own[:1, None]).any()
                found |= hit & (name is not None or not (among or np.isin(own, (0, 1)).any()))
        return found

    def cells(self, name: str, role: str) -> Cells:
        """The fitted subjects' cells in one column."""
        cells = read_cells(self.table, name, role).take(self.rows)
        if (coded := self._coded(cells)).any():
            self._blanked[name] = (
                f"{cells.label} has the fit's code for a missing value "
                f"({quoted(cells.take(np.flatnonzero(coded)).shown())}) in "
                f"{self.table.where(self.rows[coded])}, which is taken as missing. If it is real "
                f"here, give {remedy('na_values', '')}."
            )
            numbers, codes = (
                np.where(coded, np.nan, cells.numbers),
                np.where(coded, -1, cells.codes),
            )
            cells = replace(cells, numbers=numbers, codes=codes)
        if (order := self.levels.get(tidy(name))) is not None:
            declared = with_order(cells.take(np.flatnonzero(cells.present)), order).declared
            cells = replace(cells, declared=declared, ordered=True)
        return cells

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

    def numbers(self, cells: Cells) -> Float[np.ndarray, " N"]:
        """Each subject's number, or NaN."""
        return self.per_subject(cells, cells.as_numbers())

    def far_values(self, cells: Cells, slips: bool = True) -> list[str]:
        """A caution about numbers that look like codes, or like ``slips``."""
        rows = np.flatnonzero(~np.isnan(cells.numbers))
        if not slips or not len(rows):
            return [*filter(None, [doubt_codes(cells)])]
        return [*filter(None, [doubt_numbers(cells, self.subject[rows], cells.numbers[rows])])]

    def selection(self, subject: int) -> str:
        """The remedy for a subject's several rows, if a column says what each row is about."""
        for name in filter(self.table.is_plain, self.table.names):
            kinds = self.table.column(name, "").iloc[self.rows].astype("string").fillna("")
            pairs = pd.DataFrame({"subject": self.subject, "kind": kinds.to_numpy()})
            if kinds.nunique() <= MOST_KINDS and not pairs.duplicated().any():
                own = kinds[self.subject == subject].tolist()
                return (
                    f" Its rows differ in {name!r} ({quoted(own)}): choose one, as in "
                    f"{remedy('where', {name: own[0]})}."
                )
        return ""

    def per_subject(self, cells: Cells, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " N"]:
        """Each subject's one value, or NaN. A subject may have many rows, if they agree."""
        found, present = np.full(len(self.ids), np.nan), ~np.isnan(values)
        found[self.subject[present]] = values[present]
        if (clashes := present & (found[self.subject] != values)).any():
            first = self.subject[clashes][0]
            cells.refuse(
                present & (self.subject == first),
                f"has different values for subject {str(self.ids[first])!r}",
                f"Give one value for each subject.{self.selection(first)}",
            )
        return found

    def left_out(self, which: np.ndarray, reason: str) -> list[str]:
        """A message naming the subjects who cannot be used, if there are any."""
        if not which.any():
            return []
        names = quoted(self.ids[which])
        return [f"Left out {which.sum():,} of {len(which):,} subjects {reason}: {names}."]


def _selected(table: Table, where: Any) -> Table:
    keep = np.ones(len(table), bool)
    conditions = changed_layout(Layout(), where, None, None).where
    for name, values in conditions:
        keep &= chosen_rows(table, name, values, strict=True)
    if conditions and not keep.any():
        raise InputError(f"No row of {table.source} meets all of where= (--where). Ask for less.")
    return table if keep.all() else table.take(np.flatnonzero(keep))


def _orders(table: Table, levels: Any) -> dict[str, list[str]]:
    if not isinstance(levels, Mapping | None):
        raise InputError(
            f"levels must give columns their levels, as in {remedy('levels', {'site': [1, 2, 3]})}."
        )
    for name in levels or ():
        table.column(str(name), "named in levels")
    return {tidy(name): list(map(str, as_list(each))) for name, each in (levels or {}).items()}


def read_outcomes(
    panel: Panel,
    data: Any,
    read_options: Mapping[str, Any] | None,
    where: Mapping[str, Any] | None = None,
    levels: Mapping[str, Any] | None = None,
) -> Outcomes:
    """Match a table's rows to the fit's subjects, by the id column or the index of that name."""
    name, reading = panel.schema.id, check_read_options(read_options)
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    table = _selected(read_by_subject(frame, reading, name), where)
    codes, known = code_ids(table, name)
    matched = np.append(panel.ids.get_indexer(known), -1)
    if (matched[:-1] < 0).any():  # The same id may be written in another way.
        position = {id_key(value): k for k, value in enumerate(panel.ids)}
        matched[:-1] = [position.get(id_key(value), -1) for value in known]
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
    given = (read_options or {}).get("na_values") is not None
    none = given and not any(code.strip() for _, code in reading.na_values)
    missing = () if none else panel.schema.layout.reading.na_values
    orders = _orders(table, levels)
    return Outcomes(table, panel.ids, rows, subject[rows], tuple(notes), orders, missing)


def doubt_spellings(cells: Cells) -> list[str]:
    """A caution for levels that differ only by stray punctuation, as "current." and "current"."""
    spellings: dict[str, dict[str, str]] = {}
    for word in words_in(cells):
        bare = re.sub(r"(?<=[^\W\d])[ _-]+(?=[^\W\d])", "", word.casefold().rstrip(" .,;:!?'\""))
        spellings.setdefault(bare.lstrip(" ,;:'\""), {})[word.casefold()] = word
    notes = []
    for words in (list(found.values()) for found in spellings.values() if len(found) > 1):
        rarest = min((np.flatnonzero(cells.codes == cells.words.index(w)) for w in words), key=len)
        rows = cells.take(rarest).rows
        assert rows is not None
        notes.append(
            f"{cells.label} has {quoted(words)}, which are taken for different levels. If they are "
            f"one, correct {cells.table.where(rows)}."
        )
    return notes
