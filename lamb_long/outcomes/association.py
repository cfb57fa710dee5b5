"""The clusters against an outcome that the fit has not seen: numbers or categories."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from ..analysis.display import Block, Displayed, p_text
from ..data.messages.phrases import percent
from ..data.messages.remedies import remedy
from ..data.outcomes.columns import Outcomes, doubt_spellings
from ..data.outcomes.request import check_name
from ..data.parsing.cells import Cells
from ..data.parsing.levels import are_dates, find_levels, has_units, looks_numeric, words_in
from ..errors import InputError
from .cautions import circular
from .effects import Effects, estimate_columns
from .inputs import Cohort, Request, check_choice

KINDS = ("auto", "numeric", "categorical")
MOST_LEVELS = 20
#: Numbers with more different values than this are not codes of categories.
MOST_CODES = 10
LEAST_EXPECTED = 5
N_PERMUTATIONS = 9999


@dataclass(frozen=True, repr=False, eq=False)
class Association(Displayed):
    """An outcome by cluster.

    Attributes
    ----------
    table
        The number of subjects, by label and level of the outcome. For a number with more than 20
        different values, ``means`` instead.
    p_value, test
        A test and its name: for categories, of their independence of the labels; for a number,
        and with groups or weights, that of ``effects``.
        NaN and "" with one cluster or one level.
    cramers_v
        The strength of the association in the counts, from 0 to 1. NaN if there are none.
    notes
        Who was left out, and why.
    effects
        The differences or odds ratios: corrected for misclassification, and adjusted.
    means
        For a number, by cluster: ``subjects``, the corrected ``mean`` at average covariates, the
        ends of its 95% interval, ``lower`` and ``upper``, and the ``uncorrected`` mean. For
        categories, None.
    """

    table: pd.DataFrame
    p_value: float
    test: str
    cramers_v: float
    notes: tuple[str, ...]
    effects: Effects
    means: pd.DataFrame | None
    _outcome: str

    def _counts(self) -> Iterator[Block]:
        totals = self.table.sum(axis=1)
        cells = {
            f"{self.table.columns.name} = {level}": [
                f"{n:,} ({percent(n / total)})" for n, total in zip(counts, totals, strict=True)
            ]
            for level, counts in self.table.items()
        }
        yield pd.DataFrame({"cluster": self.table.index, **cells})
        if self.test:
            yield f"{self.test}: {p_text(self.p_value)}. Cramér's V is {self.cramers_v:.2f}."
        else:
            yield "There is no test: it needs two clusters and two levels of the outcome."

    def _blocks(self) -> Iterator[Block]:
        if self.means is None:
            yield from self._counts()
        else:
            adjusted = ", at the covariates' average" if self.effects._adjusted else ""
            yield f"Means of {self._outcome}{adjusted}:"
            shown = self.means[["subjects"]].reset_index()
            yield shown.assign(**estimate_columns(self.means, "mean"))
        yield from self.effects._blocks(self.notes)


def independence_test(counts: Int[np.ndarray, "K levels"]) -> tuple[float, str]:
    if counts.shape == (2, 2):
        return scipy.stats.fisher_exact(counts).pvalue, "Fisher's exact test"
    statistic, p_value, _, expected = scipy.stats.chi2_contingency(counts)
    if expected.min() >= LEAST_EXPECTED:
        return p_value, "Chi-squared test"
    tables = scipy.stats.random_table(counts.sum(1), counts.sum(0), seed=0).rvs(N_PERMUTATIONS)
    as_extreme = ((tables - expected) ** 2 / expected).sum((1, 2)) >= statistic - 1e-9
    return (as_extreme.sum() + 1) / (N_PERMUTATIONS + 1), "Chi-squared permutation test"


def _cross(
    cohort: Cohort,
    codes: Float[np.ndarray, " N"],
    levels: tuple[str, ...],
    name: str,
) -> tuple[pd.DataFrame, float]:
    """The counts, and Cramér's V."""
    known = ~np.isnan(codes)
    table = pd.crosstab(cohort.labels[known], codes[known].astype(int))
    table = table.rename(index=dict(enumerate(cohort.names)), columns=dict(enumerate(levels)))
    table = table.rename_axis(index="cluster", columns=name)
    return table, scipy.stats.contingency.association(table) if min(table.shape) > 1 else np.nan


def is_numeric(cells: Cells, n_values: int, n_subjects: int) -> bool:
    """Whether the cells, all present, are measurements. Stray words are refused later."""
    if n_values > MOST_LEVELS:
        return cells.declared is None and (looks_numeric(cells) or has_units(cells))
    many = n_values > min(MOST_CODES, max(n_subjects / 2, 4))
    return many and cells.declared is None and not words_in(cells)


def associate(
    cohort: Cohort, outcomes: Outcomes, outcome: str, adjust: object, kind: str, request: Request
) -> Association:
    """Compare means, or cross-tabulate; and regress."""
    from .regression.gathering import check_names, gather
    from .regression.means import compare_means
    from .regression.ratios import odds_ratios

    check_choice("kind", kind, KINDS)
    check_name("outcome", outcome)
    covariates = check_names("adjust", adjust, [outcome])
    cells = outcomes.filled_cells(outcome, "the outcome")
    present = cells.take(np.flatnonzero(cells.present))
    levels, n_subjects = find_levels(present), len(np.unique(outcomes.subject[cells.present]))
    numeric = kind == "numeric" or (kind == "auto" and is_numeric(present, len(levels), n_subjects))
    if not numeric and len(levels) > MOST_LEVELS:
        advice = f"Group them into at most {MOST_LEVELS}, as with pandas.cut."
        if are_dates(levels):
            advice = "For dates, give the days since each subject's entry."
        elif looks_numeric(present):
            advice += f" To compare their means, give {remedy('kind', 'numeric')}."
        raise InputError(
            f"Column {outcome!r} has {len(levels):,} different values, too many for a categorical "
            f"outcome. {advice}"
        )
    values = outcomes.numbers(cells) if numeric else outcomes.level_codes(cells, levels)
    sample = gather(cohort, outcomes, ~np.isnan(values), covariates, request, values)
    notes = (*outcomes.left_out(np.isnan(values), f"without {outcome!r}"), *outcomes.notes)
    plain = values if words_in(present) else outcomes.per_subject(cells, cells.numbers)
    cautions = [*circular(cohort.panel, outcome, plain), *doubt_spellings(cells)]
    if numeric:
        cautions += outcomes.far_values(cells)
        means, effects = compare_means(sample, outcome, values, cautions)
        table, strength = means, np.nan
        if len(levels) <= MOST_LEVELS:
            table, strength = _cross(cohort, outcomes.level_codes(cells, levels), levels, outcome)
        notes += effects.notes
        return Association(
            table, effects.p_value, effects.test, strength, notes, effects, means, outcome
        )
    notes += tuple(cautions)
    if kind == "auto" and len(levels) > 4 and present.declared is None and not words_in(present):
        cautions.append(
            f"The {len(levels)} values of {outcome!r} are taken for unordered categories. To "
            f"compare their means, give {remedy('kind', 'numeric')}."
        )
    effects = odds_ratios(sample, outcome, values, levels, cautions)
    table, strength = _cross(cohort, values, levels, outcome)
    p_value, test = independence_test(table.to_numpy()) if min(table.shape) > 1 else (np.nan, "")
    if sample.robust:  # A test of the counts would take the subjects for a simple random sample.
        p_value, test = effects.p_value, effects.test
    if covariates or sample.robust or sample.two_step:
        notes = tuple(dict.fromkeys([*notes, *effects.notes]))
    return Association(table, float(p_value), test, strength, notes, effects, None, outcome)
