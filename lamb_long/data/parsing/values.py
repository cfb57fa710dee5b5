"""Choose each feature's family, and check and code its values."""

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...families import BERNOULLI, CATEGORICAL, FAMILIES, GAUSSIAN, ORDINAL
from ..messages.phrases import quoted, suggestion
from ..messages.remedies import remedy
from .cells import NO_ANSWER, Cells
from .levels import (
    are_dates,
    code_levels,
    find_levels,
    has_units,
    likely_order,
    looks_numeric,
    stray_answers,
    words_in,
)

# Beyond this many levels a column is more likely free text than a category.
MAX_INFERRED_LEVELS = 20
MAX_LEVELS = 100


def check_family(family: object) -> str:
    """Return the name of a family in its usual spelling."""
    name = str(family).strip().lower().replace("-", "_").replace(" ", "_")
    if name not in FAMILIES:
        raise InputError(f"There is no family {family!r}. {suggestion(name, FAMILIES)}")
    return name


def choose_family(cells: Cells, name: str, family: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the family and the levels of a feature, from cells that are all present."""
    if family is not None and not FAMILIES[family].has_levels:
        return family, ()
    asked = None if family is None else FAMILIES[family].values
    as_categories = remedy("families", {name: CATEGORICAL.name})
    has_order = cells.ordered or (cells.table.labelled and cells.declared is not None)
    if asked == "ordered" and not has_order and words_in(cells):
        _refuse_unordered(cells, name)
    if asked != "unordered" and cells.declared is None:
        if (strays := stray_answers(cells)).any():
            cells.refuse(
                strays,
                "has another answer beside yes and no",
                f"Correct it, or keep it as a level with {as_categories}."
                + cells.as_missing(strays),
            )
        if looks_numeric(cells) or has_units(cells):
            few = (
                bool((cells.codes >= 0).any())
                and len(cells.shown(MAX_LEVELS)) <= MAX_INFERRED_LEVELS
            )
            few = few and not any(map(NO_ANSWER.fullmatch, words_in(cells)))
            numbers = cells.as_numbers(
                f" If these are categories, use {as_categories}, or for ordered ones "
                f"{remedy('levels', {name: likely_order(cells)})}, lowest first."
                if few
                else ""
            )
            if family is None and ((numbers != numbers.min()) & (numbers != numbers.max())).any():
                return GAUSSIAN.name, ()
    levels = find_levels(cells)
    if len(levels) <= 2:
        return BERNOULLI.name, levels
    if asked == "binary":
        coded = code_levels(cells, levels).astype(int)
        commonest = np.argsort(-np.bincount(coded), kind="stable")[:2]
        others = ~np.isin(coded, commonest)
        cells.refuse(
            others,
            f"is Bernoulli, but has more values than {quoted(levels[k] for k in commonest)}",
            "Correct them, or choose another family." + cells.as_missing(others),
        )
    if len(levels) > (MAX_LEVELS if family or cells.ordered else MAX_INFERRED_LEVELS):
        if looks_numeric(cells):
            cells.as_numbers()
        raise InputError(
            f"{cells.label} has {len(levels):,} different values ({quoted(levels, 3)}), too many "
            f"for categories. Leave it out with {remedy('ignore', [name])}, merge its levels, or "
            f"name its family; 'ordinal' and 'categorical' take up to {MAX_LEVELS}."
            + " If it holds the times, name it in time= (--time)."
            * are_dates(levels)
        )
    return family or (ORDINAL if cells.ordered else CATEGORICAL).name, levels


def _refuse_unordered(cells: Cells, name: str) -> None:
    levels = likely_order(cells)
    if len(levels) > MAX_LEVELS:
        cells.as_numbers()
    if len(levels) > 2:
        silent = np.array([bool(NO_ANSWER.fullmatch(word)) for word in cells.words] + [False])
        levels = [level for level in levels if not NO_ANSWER.fullmatch(level)]
        blank = cells.as_missing(silent[cells.codes], "If the rest mean missing")
        raise InputError(
            f"{cells.label} is ordinal, but its levels have no order. List them from the lowest "
            f"to the highest, after this pattern: {remedy('levels', {name: levels})}."
            + blank
            * bool(silent[cells.codes].any())
        )


def are_counts(cells: Cells) -> bool:
    """Whether every cell is a whole number from 0 up."""
    return cells.declared is None and bool(((cells.numbers >= 0) & (cells.numbers % 1 == 0)).all())


def code_values(cells: Cells, family: str, levels: tuple[str, ...]) -> Float[np.ndarray, " n"]:
    """Check that the cells suit the family, and return numbers or level codes."""
    if FAMILIES[family].has_levels:
        return code_levels(cells, levels)
    numbers = cells.as_numbers() + 0.0  # Adding 0 turns -0 into 0.
    for check in FAMILIES[family].checks:
        if (wrong := check.wrong(numbers)).any():
            blank = cells.as_missing(wrong) if check.may_mean_missing else ""
            cells.refuse(wrong, check.problem, check.advice.format(family) + blank)
    return numbers


def code_sizes(sizes: Cells, values: Cells, family: str) -> Float[np.ndarray, " n"]:
    """Check the trials or the exposure of each count."""
    numbers = sizes.as_numbers()
    advice = "Correct it, or leave the count empty."
    sizes.refuse(np.isnan(numbers), "is missing beside a count", advice)
    sizes.refuse(numbers <= 0, "is not positive", advice)
    if FAMILIES[family].size == "trials":
        sizes.refuse(numbers != np.round(numbers), "is not a whole number of trials", advice)
        values.refuse(values.numbers > numbers, "has more successes than trials", advice)
    return numbers
