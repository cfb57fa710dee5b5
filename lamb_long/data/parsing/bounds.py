"""Cells that give a bound in place of a value, such as "<0.5" and ">1000"."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from .cells import Cells, parse_numbers, refuse_doubtful_points

_BOUND = re.compile(r"([<≤>≥])=?\s*(.+)")


def read_bounds(cells: Cells) -> tuple[Cells, Int[np.ndarray, " n"] | None]:
    """The cells with bounds as numbers, and -1 for "<", 1 for ">" or else 0 for each.

    The second is None if there is no bound. Words that are not bounds are left for later checks.
    """
    if not cells.words:
        return cells, None
    found = [_BOUND.fullmatch(word) for word in cells.words]
    texts = pa.array([match[2] if match else "" for match in found], pa.string())
    numbers = parse_numbers(texts, cells.table.decimal or ".", cells.table.thousands)
    sides = np.array([0 if not match else -1 if match[1] in "<≤" else 1 for match in found])
    side = np.append(sides * ~np.isnan(numbers), 0).astype(np.int8)[cells.codes]
    if not side.any():
        return cells, None
    bounded = side != 0
    if cells.table.decimal is None:
        refuse_doubtful_points(cells, texts, cells.codes)
    numbers = np.where(bounded, numbers[cells.codes], cells.numbers)
    return replace(cells, numbers=numbers, codes=np.where(bounded, -1, cells.codes)), side
