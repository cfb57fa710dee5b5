"""Turn covariates into scaled design columns, and refuse those that cannot be estimated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from .cells import NO_SPREAD, read_cells
from .families import MAX_INFERRED_LEVELS, MAX_LEVELS
from .levels import code_levels, find_levels, has_units, looks_numeric, stray_answers
from .messages import quoted
from .schema import Covariate, Term
from .sources import Sources


class Coded(NamedTuple):
    """A covariate's number or level code on each row of the main table; NaN where not needed."""

    covariate: Covariate
    by_row: Float[np.ndarray, " rows"]
    by_subject: Float[np.ndarray, " ids"]


def read_covariate(
    sources: Sources, name: str, needed: Bool[np.ndarray, " rows"], known: Covariate | None = None
) -> Coded:
    """Read a covariate on the rows that need it, finding its levels unless they are `known`."""
    rows = np.flatnonzero(needed)
    table, found = sources.locate(name, "a covariate", rows)
    if table.column(name, "a covariate").dtype.kind in "Mm":
        raise InputError(f"Covariate {name!r} holds dates or durations. Convert it to a number.")
    distinct, inverse = (
        (found, slice(None)) if table is sources.table else np.unique(found, return_inverse=True)
    )
    cells = read_cells(table, name, "a covariate", f"Covariate {name!r}").take(distinct)
    cells.refuse(
        ~cells.present,
        "is missing",
        "Fill it in, remove those rows or leave the covariate out. One that is recorded once "
        "per subject can go in a table of its own: subjects= (--subjects).",
    )
    if known is not None:
        levels = known.levels
    elif cells.declared is None and looks_numeric(cells) and not stray_answers(cells).any():
        levels = ()
    else:
        if cells.declared is None and not np.isnan(cells.numbers).all():
            cells.refuse(cells.codes < 0, "mixes numbers with yes and no", "Use one coding.")
        levels = find_levels(cells)
        if len(levels) > MAX_INFERRED_LEVELS and cells.declared is None and has_units(cells):
            cells.as_numbers()
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Covariate {name!r} has {len(levels):,} levels ({quoted(levels, 3)}), and the "
                f"limit is {MAX_LEVELS}. Merge them, convert it to a number or leave it out."
            )
    values = (code_levels(cells, levels) if levels else cells.as_numbers() + 0.0)[inverse]
    if known is None and np.ptp(values) < NO_SPREAD:
        raise InputError(
            f"Covariate {name!r} has the same value in every row, so it is collinear with the "
            "level of each feature. Leave it out."
        )
    by_row = np.full(len(needed), np.nan)
    by_row[rows] = values
    by_subject = np.full(len(sources.ids), np.nan)
    subject = sources.subject[rows]
    by_subject[subject] = values
    changes = by_subject[subject] != values
    if known is not None and not known.varying and changes.any():
        raise InputError(
            f"Covariate {name!r} was constant within each subject in the fit, but changes for "
            f"{quoted(sources.ids[np.unique(subject[changes])])}, as in "
            f"{table.where(rows[changes])}. Give each subject one value."
        )
    return Coded(known or Covariate(name, levels, bool(changes.any())), by_row, by_subject)


def design(
    columns: Sequence[tuple[Covariate, Float[np.ndarray, " n"]]],
    length: int,
    known: Sequence[Term] | None = None,
) -> tuple[Float[np.ndarray, "n terms"], tuple[Term, ...]]:
    """Expand levels to dummies and scale each column, with 0 where a value is NaN."""
    matrix = np.zeros((length, sum(len(covariate.terms) for covariate, _ in columns)))
    terms: list[Term] = []
    for covariate, values in columns:
        used = ~np.isnan(values)
        for code, name in enumerate(covariate.terms, start=1):
            raw = values[used] == code if covariate.levels else values[used]
            term = known[len(terms)] if known else Term(name, float(raw.mean()), float(raw.std()))
            matrix[used, len(terms)] = (raw - term.center) / term.scale
            terms.append(term)
    return matrix, tuple(terms)


def check_rank(
    feature: str,
    trend: Float[np.ndarray, "n size"],
    columns: Float[np.ndarray, "n terms"],
    names: Sequence[str],
) -> None:
    """Refuse a term that the trend and the earlier terms determine, on one feature's rows."""
    size = trend.shape[1]
    triangle = np.asarray(np.linalg.qr(np.hstack([trend, columns]) / np.sqrt(len(trend)), mode="r"))
    diagonal = np.zeros(size + len(names))
    diagonal[: len(triangle)] = np.abs(np.diag(triangle))
    dependent: Int[np.ndarray, " n"] = np.flatnonzero(diagonal[size:] < 1e-6) + size
    if not len(dependent):
        return
    k = dependent[0]
    weights = np.linalg.lstsq(triangle[:k, :k], triangle[:k, k], rcond=None)[0]
    labels = ["", *["time"] * (size - 1), *map(repr, names)]
    partners = dict.fromkeys(labels[j] for j in range(1, k) if abs(weights[j]) > 1e-5)
    problem = f"collinear with {', '.join(partners)}" if partners else "constant (collinear)"
    raise InputError(
        f"Covariate {labels[k]} is {problem} on the {len(trend):,} rows where {feature!r} is "
        "measured, so its effect cannot be estimated. Leave it out, for all features or, with "
        "covariates={feature: [...]}, for this one."
    )
