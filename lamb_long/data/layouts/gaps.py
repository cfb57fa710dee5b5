"""Find a value for each row in a column that is often recorded only once: a covariate or a date."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..parsing.cells import Cells, read_cells
from ..table import number_together
from .sources import Sources

GAP_RULES = ("error", "fill", "drop")


class Located(NamedTuple):
    """A whole column, and the cell of it that serves each row of the main table; -1 if none.

    ``borrowed`` marks the rows that are served by another row's cell, and ``changes`` the
    subjects who have different values. Both are looked for only if a needed row has a gap.
    """

    cells: Cells
    cell: Int[np.ndarray, " rows"]
    borrowed: Bool[np.ndarray, " rows"]
    changes: Bool[np.ndarray, " ids"]


def locate_values(
    sources: Sources,
    name: str,
    role: str,
    label: str,
    needed: Bool[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    varying: bool = False,
) -> Located:
    """Let a subject's one value serve all its rows, even if it is on a row that is not selected.

    In a column that is `varying`, or changes within any subject, a value serves only its visit.
    """
    whole = sources.whole or sources
    kept = slice(None) if sources.kept is None else sources.kept
    table = whole.holder(name, role)
    cells = read_cells(table, name, role, label)
    own = whole.rows_in(table)[kept]
    own = np.where(np.append(cells.present, False)[own], own, -1)
    gaps, changes = needed & (own < 0), np.zeros(len(sources.ids), bool)
    if not gaps.any() or table is not whole.table:
        return Located(cells, own, np.zeros(len(own), bool), changes)
    folded = pd.factorize(pd.Series([word.casefold() for word in cells.words], dtype=object))[0]
    value = np.where(
        cells.codes >= 0, -1 - np.append(folded, 0)[cells.codes], pd.factorize(cells.numbers)[0]
    )
    donor, changes = _donors(sources.subject, own, value, len(sources.ids))
    if varying or changes.any():
        visit = number_together(sources.subject, time)
        found = _donors(visit, own, value, len(visit))[0][visit]
    else:
        every = np.where(cells.present, np.arange(len(table)), -1)
        donor = np.where(donor < 0, _donors(whole.subject, every, value, len(donor))[0], donor)
        found = donor[sources.subject]
    return Located(cells, np.where(gaps, found, own), gaps & (found >= 0), changes)


def _donors(
    group: Int[np.ndarray, " n"],
    cell: Int[np.ndarray, " n"],
    value: Int[np.ndarray, " m"],
    size: int,
) -> tuple[Int[np.ndarray, " size"], Bool[np.ndarray, " size"]]:
    """A cell with each group's one value, or -1; and whether a group has several values."""
    rows = np.flatnonzero((cell >= 0) & (group >= 0))[::-1]
    donor = np.full(size, -1)
    donor[group[rows]] = cell[rows]
    differs = value[cell[rows]] != value[donor[group[rows]]]
    several = np.bincount(group[rows][differs], minlength=size) > 0
    return np.where(several, -1, donor), several


def carry(
    values: Float[np.ndarray, " rows"],
    subject: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """Fill each gap with the subject's last earlier value, or else its first later one."""
    order = np.lexsort((values, time, subject))
    own = pd.Series(values[order]).groupby(subject[order]).ffill()
    filled = np.empty_like(values)
    filled[order] = own.groupby(subject[order]).bfill()
    return filled
