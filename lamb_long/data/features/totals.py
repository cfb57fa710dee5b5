"""Each sample's sum of counts, as the exposure that needs no column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import InputError
from ..messages.phrases import quoted
from ..panel.schema import TOTAL
from ..parsing.cells import Cells
from ..parsing.values import are_counts
from ..table import number_together
from .assembly import Assembly
from .requests import Request


def summed_counts(
    columns: Mapping[str, Cells], asked: Mapping[str, Request], exposure: Any
) -> dict[str, Cells]:
    """The counts that have the samples' totals as their exposure."""
    summed = {
        name: cells
        for name, cells in columns.items()
        if asked[name].size_column == TOTAL
        and not asked[name].levels
        and (are_counts(cells) or asked[name].family or isinstance(exposure, Mapping))
    }
    if len(summed) == 1:
        raise InputError(
            f"There is no column {TOTAL!r} (the exposure), and a sample's total needs two or more "
            f"counts, not only {quoted(summed)}. Name a column of exposures."
        )
    return summed


def use_totals(
    assembly: Assembly, columns: dict[str, Cells], counts: Mapping[str, Cells], by_row: bool
) -> dict[str, Cells]:
    """Give the assembly each row's total, and return the columns without the empty samples' counts.

    A sample is a row if `by_row`, and otherwise all the rows of one subject and time.
    """
    sources = assembly.sources
    sample = np.arange(len(sources.table))
    if not by_row:
        sample = number_together(sources.subject, assembly.time)
    sums, counted = np.zeros(len(sample)), np.zeros(len(sample), bool)
    for cells in counts.values():
        sums += np.bincount(sample[cells.rows], cells.as_numbers(), len(sample))
        counted[cells.rows] = True
    assembly.totals = sums[sample]
    empty = counted & (assembly.totals <= 0)
    if not empty.any():
        return columns
    if empty.sum() == counted.sum():
        raise InputError(f"Every count in {sources.table.source} is 0. Check the table.")
    kind = "sample" if sources.table.unit == "sample" else "row"
    labels = sources.table.frame.index[empty].unique()
    assembly.excluded += [(kind, str(label), "its total is 0") for label in labels]
    return {
        name: cells.take(np.flatnonzero(~empty[cells.rows])) if name in counts else cells
        for name, cells in columns.items()
    }
