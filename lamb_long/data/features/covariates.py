"""Turn covariates into scaled design columns, and refuse those that cannot be estimated."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ..layouts.gaps import Located, carry, locate_values
from ..layouts.sources import Sources
from ..messages.phrases import counted, quoted
from ..messages.remedies import remedy
from ..panel.schema import Covariate, Term
from ..parsing.cells import NO_SPREAD, Cells
from ..parsing.levels import (
    code_levels,
    find_levels,
    has_units,
    looks_numeric,
    stray_answers,
    with_order,
)
from ..parsing.placeholders import doubt_numbers
from ..parsing.spellings import doubt_levels
from ..parsing.values import MAX_INFERRED_LEVELS, MAX_LEVELS


class Coded(NamedTuple):
    """A covariate's number or level code on each row of the main table; NaN where not needed.

    One that is not `varying` is needed only by subject.
    """

    covariate: Covariate
    by_row: Float[np.ndarray, " rows"]
    by_subject: Float[np.ndarray, " ids"]
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


class Wanted(NamedTuple):
    """A covariate to be read: the rows that need it, and what a fit or the user has settled."""

    name: str
    needed: Bool[np.ndarray, " rows"]
    known: Covariate | None = None
    #: The fit's mean of it, or the code of its commonest level.
    typical: float | None = None
    order: Sequence[str] = ()


def typical_value(covariate: Covariate, terms: Sequence[Term]) -> float:
    """A fitted covariate's mean, or the code of its commonest level."""
    centers = [term.center for name in covariate.terms for term in terms if term.name == name]
    return float(np.argmax([1 - sum(centers), *centers])) if covariate.levels else centers[0]


def locate_covariate(sources: Sources, time: Float[np.ndarray, " rows"], wanted: Wanted) -> Located:
    """Find the cell that serves each row."""
    name, role = wanted.name, "a covariate"
    if sources.holder(name, role).column(name, role).dtype.kind in "Mm":
        raise InputError(f"Covariate {name!r} holds dates or durations. Convert it to a number.")
    varying = wanted.known is not None and wanted.known.varying
    return locate_values(sources, name, role, f"Covariate {name!r}", wanted.needed, time, varying)


def read_covariate(
    sources: Sources, time: Float[np.ndarray, " rows"], wanted: Wanted, fill: bool
) -> Coded:
    """Read a covariate on the rows that need it. Its gaps are an error, unless it is to `fill`."""
    name, needed, known = wanted[:3]
    located, notes = locate_covariate(sources, time, wanted), []
    gaps = needed & (located.cell < 0)
    if gaps.any() and (not fill or (known is None and not (located.cell >= 0).any())):
        _refuse_gaps(sources, name, located, gaps)
    # A gap may be filled from a visit at which no feature was measured.
    lacking = np.isin(sources.subject, sources.subject[gaps])
    served = (needed | lacking) & (located.cell >= 0)
    by_row, levels, cautions = _code_rows(located, served, sources.subject, wanted)
    if located.borrowed.any():
        scope = "visit" if located.changes.any() or (known and known.varying) else "subject"
        notes.append(
            f"Covariate {name!r} is empty on {counted(located.borrowed.sum(), 'row')}, which take "
            f"the one value that is recorded for their {scope}."
        )
    del located  # It is as long as the table.
    if gaps.any():
        by_row, told = _filled(sources, time, wanted, by_row, gaps, levels)
        (notes if known is None else cautions).append(told)
    by_row[~needed] = np.nan
    values, subject = by_row[needed], sources.subject[needed]
    if known is None and np.ptp(values) < NO_SPREAD:
        raise InputError(
            f"Covariate {name!r} has the same value in every row, so it is collinear with the "
            "level of each feature. Leave it out."
        )
    by_subject = np.full(len(sources.ids), np.nan)
    by_subject[subject] = values
    changes = by_subject[subject] != values
    if known is not None and not known.varying and changes.any():
        raise InputError(
            f"Covariate {name!r} was constant within each subject in the fit, but changes for "
            f"{quoted(sources.ids[np.unique(subject[changes])])}, as in "
            f"{sources.table.where(np.flatnonzero(needed)[changes])}. Give each subject one value."
        )
    covariate = known or Covariate(name, levels, bool(changes.any()))
    kept = by_row if covariate.varying else np.broadcast_to(np.nan, len(by_row))
    return Coded(covariate, kept, by_subject, tuple(notes), tuple(cautions))


def _code_rows(
    located: Located,
    served: Bool[np.ndarray, " rows"],
    subject: Int[np.ndarray, " rows"],
    wanted: Wanted,
) -> tuple[Float[np.ndarray, " rows"], tuple[str, ...], list[str]]:
    """The number or level code of each row that is served, the levels, and any caution."""
    cells, used = located.cells, np.zeros(len(located.cells.numbers), bool)
    used[located.cell[served]] = True
    if not used.all():
        cells = cells.take(np.flatnonzero(used).astype(np.int32))
    if wanted.order:
        cells = with_order(cells, wanted.order)
    levels = covariate_levels(cells) if wanted.known is None else wanted.known.levels
    coded = np.full(len(used), np.nan)
    coded[used] = code_levels(cells, levels) if levels else cells.as_numbers() + 0.0
    coded = coded[located.cell]
    coded[~served] = np.nan
    rows = slice(None) if served.all() else served  # A slice makes no copy.
    if levels:
        caution = None if wanted.order or wanted.known else doubt_levels(cells)
    else:
        caution = doubt_numbers(cells, subject[rows], coded[rows])
    return coded, levels, [caution] if caution else []


def covariate_levels(cells: Cells) -> tuple[str, ...]:
    """The levels of a covariate; none if it is a number."""
    if cells.declared is None and looks_numeric(cells) and not stray_answers(cells).any():
        return ()
    if cells.declared is None and not np.isnan(cells.numbers).all():
        cells.refuse(cells.codes < 0, "mixes numbers with yes and no", "Use one coding.")
    levels = find_levels(cells)
    if len(levels) > MAX_INFERRED_LEVELS and cells.declared is None and has_units(cells):
        cells.as_numbers()
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"{cells.label} has {len(levels):,} levels ({quoted(levels, 3)}), and the limit is "
            f"{MAX_LEVELS}. Merge them, convert it to a number or leave it out."
        )
    return levels


def _refuse_gaps(
    sources: Sources, name: str, located: Located, gaps: Bool[np.ndarray, " rows"]
) -> NoReturn:
    who, table = np.unique(sources.subject[gaps]), sources.holder(name, "a covariate")
    rows = sources.rows_in(table)[gaps]
    if not located.cells.present.any():
        raise InputError(f"Covariate {name!r} is empty in {table.source}. Leave it out or fill it.")
    if (rows < 0).any():
        absent = sources.ids[np.unique(sources.subject[gaps][rows < 0])]
        problem = (
            f"for the subjects {quoted(absent)}, who are not in {table.source}. Add them, with "
            "the ids written in the same way"
        )
    else:
        problem = f"for {quoted(sources.ids[who])}, in {table.holder(name, '').where(rows)}. "
        if located.changes.any():
            changing = quoted(sources.ids[located.changes], 3)
            problem += f"It changes within subjects ({changing}), so each visit needs its own. "
        problem += "Fill it in"
    raise InputError(
        f"Covariate {name!r} is missing {problem}; or give {remedy('missing_covariates', 'fill')} "
        "to take a subject's last value, or else the mean or the commonest level; or "
        f"{remedy('missing_covariates', 'drop')} to leave out {counted(len(who), 'subject')}."
    )


def _filled(
    sources: Sources,
    time: Float[np.ndarray, " rows"],
    wanted: Wanted,
    by_row: Float[np.ndarray, " rows"],
    gaps: Bool[np.ndarray, " rows"],
    levels: tuple[str, ...],
) -> tuple[Float[np.ndarray, " rows"], str]:
    """The values without gaps, and a sentence on whose were filled, and how."""
    subject, typical = sources.subject, wanted.typical
    if typical is None:  # Each subject counts once, however many rows it has.
        rows = np.flatnonzero(~np.isnan(by_row))
        rows = rows[np.lexsort((by_row[rows], subject[rows]))]
        weights = 1 / np.bincount(subject[rows])[subject[rows]]
        if levels:
            typical = float(np.bincount(by_row[rows].astype(int), weights).round(6).argmax())
        else:
            typical = float(np.average(by_row[rows], weights=weights))
    by_row = carry(by_row, subject, time)
    left, told = gaps & np.isnan(by_row), []
    value = f"commonest level, {levels[int(typical)]!r}," if levels else f"mean, {typical:.6g},"
    for rows, how in ((gaps & ~left, "subject's last value, or else its next,"), (left, value)):
        if len(who := sources.ids[np.unique(subject[rows])]):
            told.append(f"with the {how} for {counted(len(who), 'subject')} ({quoted(who, 50)})")
    return np.where(
        left, typical, by_row
    ), f"Covariate {wanted.name!r} is filled {'; '.join(told)}."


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
        "covariates={feature: [...]} (--covariates FEATURE=A,B), for this one."
    )
