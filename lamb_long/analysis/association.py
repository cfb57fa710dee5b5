"""The clusters against a categorical outcome that the fit has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import stats

from ..data.levels import code_levels, find_levels
from ..errors import InputError
from .display import Block, Bullets, Displayed, p_text, percent
from .outcomes import Outcomes

MOST_LEVELS = 20
LEAST_EXPECTED = 5
N_PERMUTATIONS = 9999


@dataclass(frozen=True, repr=False, eq=False)
class Association(Displayed):
    """A categorical outcome by cluster.

    Attributes
    ----------
    table
        The number of subjects, clusters by levels of the outcome.
    p_value, test
        The test of independence, and its name. NaN and "" with one cluster or one level.
    cramers_v
        The strength of the association, from 0 to 1.
    notes
        Who was left out, and why.
    """

    table: pd.DataFrame
    p_value: float
    test: str
    cramers_v: float
    notes: tuple[str, ...]

    def _blocks(self) -> Iterator[Block]:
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
        if self.notes:
            yield Bullets(self.notes)


def _test(counts: Int[np.ndarray, "K levels"]) -> tuple[float, str]:
    if counts.shape == (2, 2):
        return stats.fisher_exact(counts).pvalue, "Fisher's exact test"
    statistic, p_value, _, expected = stats.chi2_contingency(counts)
    if expected.min() >= LEAST_EXPECTED:
        return p_value, "Chi-squared test"
    tables = stats.random_table(counts.sum(1), counts.sum(0), seed=0).rvs(N_PERMUTATIONS)
    as_extreme = ((tables - expected) ** 2 / expected).sum((1, 2)) >= statistic - 1e-9
    return (as_extreme.sum() + 1) / (N_PERMUTATIONS + 1), "Chi-squared permutation test"


def associate(outcomes: Outcomes, labels: Int[np.ndarray, " N"], outcome: str) -> Association:
    """Cross-tabulate and test."""
    cells = outcomes.cells(outcome, "the outcome")
    if not cells.present.any():
        raise InputError(f"Column {outcome!r} is empty for every fitted subject. Choose another.")
    present = cells.take(np.flatnonzero(cells.present))
    levels = find_levels(present)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"Column {outcome!r} has {len(levels):,} different values, too many for a categorical "
            f"outcome. Group them into at most {MOST_LEVELS}, as with pandas.cut."
        )
    codes = np.full(len(cells.codes), np.nan)
    codes[cells.present] = code_levels(present, levels)
    codes = outcomes.per_subject(cells, codes)
    known = ~np.isnan(codes)
    table = pd.crosstab(labels[known], codes[known].astype(int))
    table = table.rename(columns=dict(enumerate(levels))).rename_axis(
        index="cluster", columns=outcome
    )
    notes = (*outcomes.left_out(~known, f"without {outcome!r}"), *outcomes.notes)
    if min(table.shape) < 2:
        return Association(table, np.nan, "", np.nan, notes)
    p_value, test = _test(table.to_numpy())
    return Association(table, float(p_value), test, stats.contingency.association(table), notes)
