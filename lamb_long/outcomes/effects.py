"""Differences, odds ratios or hazard ratios between clusters: the result, and its words."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from ..analysis.display import Block, Bullets, Displayed, p_text
from ..data.messages.phrases import counted, listing

DIFFERENCE, ODDS_RATIO, HAZARD_RATIO = "difference", "odds ratio", "hazard ratio"


def interval_text(lower: float, upper: float, digits: int = 3) -> str:
    """Such as "1.20 to 3.45", and nothing where there is no interval."""
    if np.isnan(lower + upper):
        return ""
    return f"{number_text(lower, digits)} to {number_text(upper, digits)}"


def number_text(value: float, digits: int = 3) -> str:
    """A few digits, final zeros too, with an exponent only for the extremes. Nothing for NaN."""
    if np.isnan(value):
        return ""
    if not 1e-5 <= abs(value) < 1e9:
        return f"{value:.2g}"
    return format(Decimal(f"{value:.{digits - 1}e}"), "f")


def digits_for(values: pd.DataFrame) -> list[int]:
    """For each row, enough digits to tell ``lower`` from ``upper``."""
    width, size = values["upper"] - values["lower"], values[["lower", "upper"]].abs().max(axis=1)
    needed = np.ceil(np.log10((size / width.where(width > 0)).fillna(1).clip(lower=1))) + 1
    return needed.clip(3, 9).astype(int).tolist()


def estimate_columns(values: pd.DataFrame, name: str) -> dict[str, list[str]]:
    """As text: one column's estimates, their intervals and any uncorrected ones."""
    digits = digits_for(values)
    columns = {
        name: [text or "not estimated" for text in map(number_text, values[name], digits)],
        "95% interval": list(map(interval_text, values["lower"], values["upper"], digits)),
    }
    if "uncorrected" in values:
        columns["uncorrected"] = list(map(number_text, values["uncorrected"], digits))
    if "uncorrected_lower" in values:
        ends = map(interval_text, values["uncorrected_lower"], values["uncorrected_upper"], digits)
        pairs = zip(columns["uncorrected"], ends, strict=True)
        columns["uncorrected"] = [f"{value} ({both})" if both else value for value, both in pairs]
    return columns


@dataclass(frozen=True, repr=False, eq=False)
class Effects(Displayed):
    """Each cluster against a reference, corrected for misclassification.

    Attributes
    ----------
    table
        By ``term`` and ``cluster``: the ``estimate``, the ends of its 95% interval, ``lower`` and
        ``upper``, and its ``p_value``; the ``joint_p_value`` of all the rows of that outcome or
        covariate; the same regression on the labels, as ``uncorrected``, ``uncorrected_lower``
        and ``uncorrected_upper``; and whether the estimate is ``separated``, and so finite only
        by a weak prior. A cluster that is too small has NaN.
    measure, reference
        "difference", "odds ratio" or "hazard ratio"; and the cluster that the others are against.
    p_value, test
        The test that no row has an effect, and its name. NaN and "" if nothing can be compared.
    n_subjects
        How many are in the regression.
    method
        What is compared and how, and which estimates lean on the correction's assumption.
    notes
        Who was left out of the regression, and what deserves care.
    gradient_p_value
        The test that, within clusters, what is compared does not follow the factor scores.
    covariates
        By ``term`` and ``covariate``, the effects of what was adjusted for, per unit or level:
        ``estimate``, ``lower``, ``upper`` and ``p_value``.
    """

    table: pd.DataFrame
    measure: str
    reference: Hashable
    p_value: float
    test: str
    n_subjects: int
    method: str
    notes: tuple[str, ...]
    gradient_p_value: float
    covariates: pd.DataFrame
    #: What the measure is of, such as "of 'dead'", and the covariates that it is adjusted for.
    _subject: str
    _adjusted: tuple[str, ...]
    #: All the fit's clusters, in its order.
    _clusters: pd.Index
    _of_membership: bool = False

    def _estimates(self) -> Iterator[Block]:
        adjusted = f", adjusted for {listing(self._adjusted, 20)}" if self._adjusted else ""
        yield (
            f"{self.measure.capitalize()}s {self._subject}, against cluster {self.reference!r}"
            f"{adjusted} ({counted(self.n_subjects, 'subject')}):"
        )
        columns = estimate_columns(
            self.table.rename(columns={"estimate": self.measure}), self.measure
        )
        uncorrected = columns.pop("uncorrected")
        columns["p"] = _p_column(self.table["p_value"])
        if self._of_membership and self.table["joint_p_value"].dropna().duplicated().any():
            columns["joint p"] = _p_column(self.table["joint_p_value"])
        columns["uncorrected"] = uncorrected
        if self.table["separated"].any():
            columns[""] = ["separated" if flag else "" for flag in self.table["separated"]]
        yield self.table.index.to_frame(index=False).assign(**columns)
        yield f"{self.test}: {p_text(self.p_value)}." if self.test else "There is no test."
        if len(own := self.covariates):
            yield "The covariates' own effects, per unit or against the first level:"
            columns = estimate_columns(own.rename(columns={"estimate": self.measure}), self.measure)
            yield own.index.to_frame(index=False).assign(**columns, p=_p_column(own["p_value"]))

    def _blocks(
        self, other_notes: Sequence[str] = (), further: Iterable[Block] = ()
    ) -> Iterator[Block]:
        if self.table["estimate"].notna().any():
            yield from self._estimates()
            yield from further
            yield self.method
        else:
            yield (
                f"There are no {self.measure}s: that needs two clusters of some size, and "
                "subjects who differ in outcome or covariates."
            )
        if notes := tuple(dict.fromkeys([*other_notes, *self.notes])):
            yield Bullets(notes)


def _p_column(values: pd.Series) -> list[str]:
    return ["" if np.isnan(p) else p_text(p).removeprefix("p ").removeprefix("= ") for p in values]
