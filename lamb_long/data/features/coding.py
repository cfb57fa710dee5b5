"""One feature's cells as a series: its family, its values and which of them are bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from ...families import FAMILIES, GAUSSIAN, NEGATIVE_BINOMIAL
from ..parsing.bounds import read_bounds
from ..parsing.cells import Cells
from ..parsing.levels import with_order
from ..parsing.values import are_counts, choose_family, code_values
from .assembly import Assembly, Series
from .requests import Request, check_continuous


def _holds_numbers(cells: Cells) -> bool:
    return cells.declared is None and not np.isnan(cells.numbers).all()


def read_sides(cells: Cells, family: str | None) -> tuple[Cells, Int[np.ndarray, " n"]]:
    """The cells, with any bounds read if the family can be continuous, and the side of each."""
    side = None
    if _holds_numbers(cells) if family is None else FAMILIES[family].continuous:
        cells, side = read_bounds(cells)
    sides = (each for each in (side, cells.side) if each is not None)
    return cells, sum(sides, np.zeros(len(cells.codes), np.int8))


def code_feature(
    assembly: Assembly, name: str, cells: Cells, request: Request, exposure: Any
) -> tuple[str, tuple[str, ...], Request, Series]:
    """One feature's family, levels and measurements, and its request as it applies to them."""
    family, changed = request.family, request.transform in ("log", "sqrt", "clr")
    if request.levels:
        cells = with_order(cells, request.levels)
    cells, side = read_sides(cells, family)
    assert cells.rows is not None
    if family is None and request.size_column is not None:
        counts = are_counts(cells) and not (changed or request.insists or side.any())
        if counts or isinstance(exposure, Mapping):
            family = NEGATIVE_BINOMIAL.name
        else:
            request = request._replace(size_column=None)
    # A rare part of a composition may have two values, and is no less a part for that.
    if family is None and (side.any() or (request.transform == "clr" and _holds_numbers(cells))):
        family = GAUSSIAN.name
    family, levels = choose_family(cells, name, family)
    check_continuous(name, family, request)
    value = code_values(cells, family, levels)
    if changed and FAMILIES[family].continuous:
        floor = None if request.limits == "auto" else request.limits[0]
        cells.refuse(
            (value < 0) & (floor is None or floor < 0),
            f"has a negative value, which the transform {request.transform!r} cannot take,",
            "Correct it, or give this feature the transform 'auto' or 'none'.",
        )
    size = assembly.sizes(request.size_column, cells, family)
    return family, levels, request, Series(cells.rows, value, size, side, request.covariates)
