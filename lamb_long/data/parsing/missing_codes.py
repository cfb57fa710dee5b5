"""Find cells by what they hold, blank the codes for a missing value, and label the others."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Float

from ..messages.phrases import listing, quoted
from ..messages.remedies import remedy
from ..table import Table, tidy
from .cells import MISSING, NO_ANSWER, distinct_texts, number_text, parse_numbers
from .placeholders import far_codes

#: A code, after the column or feature that it is for, or None for every one.
Code = tuple[str | None, str]
#: In `na_values`, this stands for every column of a matrix, unless a column has the name.
MATRIX = "matrix"
_MIDNIGHT = re.compile(r"(?<=\d)[ t]00:00(:00(\.0+)?)?(z|\+00:00)?$")


def _word(text: object) -> str:
    return _MIDNIGHT.sub("", tidy(text).casefold())


def _numbers(texts: Iterable[str], decimal: str = ".") -> Float[np.ndarray, " n"]:
    return parse_numbers(pa.array(list(texts), pa.string()), decimal, None)


def holds(table: Table, name: str, role: str, values: Sequence[str]) -> Bool[np.ndarray, " rows"]:
    """Which cells hold one of the values: as a number, a word or a label. "" is an empty cell."""
    table = table.holder(name, role)
    column, words = table.column(name, role), set(map(_word, values))
    labels = table.labels.get(tidy(name), {})
    codes = [code for code, label in labels.items() if _word(label) in words]
    wanted = np.r_[_numbers([*values, *map(str, codes)]), _numbers(values, table.decimal or ".")]
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(float, na_value=np.nan)
        if column.dtype == np.float32:
            wanted = wanted.astype(np.float32)
        return np.isin(numbers, wanted) | (np.isnan(numbers) & ("" in words))
    words |= {*map(_word, codes), *(MISSING if "" in words else ())}
    positions, texts = distinct_texts(table, column)
    numbers = parse_numbers(
        pa.array(texts, pa.large_string()), table.decimal or ".", table.thousands
    )
    found, others = np.isin(numbers, wanted), np.flatnonzero(np.isnan(numbers))
    found[others] = [_word(text) in words for text in texts[others].tolist()]
    return np.append(found, "" in words)[positions]


class Blanker:
    """Blanks the user's codes for a missing value, and counts the cells."""

    def __init__(self, codes: Sequence[Code], table: Table | None = None) -> None:
        self._shared = [code for name, code in codes if name is None]
        self._own: dict[str, list[str]] = {}
        for name, code in codes:
            if name is not None:
                self._own.setdefault(tidy(name), []).append(code)
        self._matrix: set[str] = set()
        if table is not None and table.measured is not None and MATRIX not in table:
            self._matrix = set(map(tidy, table.measured))
            if for_matrix := self._own.pop(MATRIX, None):
                for name in self._matrix:
                    self._own.setdefault(name, []).extend(for_matrix)
        self._counts: dict[str, int] = {}
        #: By name, the shared codes that were found: among its other values, and apart from them.
        self._among: dict[str, list[str]] = {}
        self._apart: dict[str, list[str]] = {}

    def columns(self, table: Table, used: Callable[[str], bool], shared: bool = True) -> Table:
        """Blank the columns that are `used`. Without `shared`, only by their own codes."""

        def blank(part: Table) -> Table:
            changed = {}
            for name in part.names:
                wanted = tidy(name) in self._own or (shared and self._shared)
                if wanted and used(name) and part.is_plain(name):
                    found = self._find(part, name, name, shared)
                    if found.any():
                        changed[name] = _without(part.column(name, ""), found)
            return part.with_columns(changed)

        return table.each(blank) if self._shared or self._own else table

    def measurements(self, table: Table, names_from: str, values_from: str) -> Table:
        """Blank a column of values, by the codes for it and for each of its features."""
        if not (self._shared or self._own):
            return table
        part = table.holder(values_from, "the values")
        column = part.column(values_from, "the values")
        alone = replace(part, frame=column.to_frame(values_from), joined=None)
        names = table.column(names_from, "the feature names").astype("string").fillna("")
        found, own = np.zeros(len(table), bool), self._own.get(tidy(values_from), [])
        for name, rows in names.groupby(names.to_numpy()).indices.items():
            found[rows] = self._find(alone.take(rows), values_from, tidy(name), True, own)
        changed = replace(part, joined=None).with_columns({values_from: _without(column, found)})
        return (
            replace(changed, joined=table.joined)
            if part is table
            else replace(table, joined=changed)
        )

    def _find(
        self, table: Table, column: str, name: str, shared: bool, more: Sequence[str] = ()
    ) -> Bool[np.ndarray, " rows"]:
        own = [*self._own.get(tidy(name), ()), *more]
        if not (codes := [code for code in own + self._shared * shared if code.strip()]):
            return np.zeros(len(table), bool)
        found = holds(table, column, "", codes)
        if found.any():
            self._counts[name] = self._counts.get(name, 0) + int(found.sum())
            texts = table.column(column, "").astype("string").fillna("")
            numbers = _numbers(texts, "." if not table.untyped else table.decimal or ".")
            others = numbers[~found & ~np.isnan(numbers)]
            for code in np.unique(numbers[found & np.isin(numbers, _numbers(self._shared))]):
                inside = len(others) and others.min() < code < others.max()
                side = self._among if inside and code not in _numbers(own) else self._apart
                side.setdefault(name, []).append(number_text(code))
        return found

    def unknown(self, names: Iterable[str]) -> list[str]:
        """The columns that codes were given for, other than these."""
        return sorted(self._own.keys() - set(map(tidy, names)))

    def report(self, table: Table) -> Table:
        """Add the counts to a table's notes, and a caution if a code may have hit real values."""
        if not self._counts:
            return table
        counts = listing([f"{count:,} in {name!r}" for name, count in self._counts.items()], 30)
        table = table.noting(f"Cells blanked as codes for a missing value: {counts}.")
        zeros = {name for name, codes in self._apart.items() if "0" in codes}
        if zeros & self._matrix and (in_sheet := sorted(zeros - self._matrix)):
            table = table.warning(
                f"The code 0 also blanks {quoted(in_sheet)}, which the matrix does not hold. To "
                f"blank it in the matrix alone, give {remedy('na_values', {MATRIX: ['0']})}."
            )
        if not self._among:
            return table
        hit = listing([f"{'/'.join(codes)} in {name!r}" for name, codes in self._among.items()], 10)
        example = f", as in {remedy('na_values', self._apart)}" if 0 < len(self._apart) < 6 else ""
        return table.warning(
            f"A code for every column also blanks values that lie among real ones: {hit}. If "
            f"they are real, give the code only for the columns that use it{example}."
        )


def _without(column: pd.Series, found: Bool[np.ndarray, " rows"]) -> pd.Series:
    return (column.astype(object) if column.dtype.kind == "b" else column).mask(found)


def label_columns(table: Table, used: Callable[[str], bool]) -> Table:
    """Make categories of the columns whose values all have labels."""
    changed, notes, cautions = {}, [], []
    for name, labels in table.labels.items():
        if not (table.is_plain(name) and used(name)):
            continue
        column = table.column(name, "")
        seen = set(column.dropna()) - ({""} - labels.keys())
        labelled = sorted(seen & labels.keys())
        silent = [code for code in labelled if NO_ANSWER.fullmatch(tidy(labels[code]))]
        # Among numbers, a far code has a warning of its own.
        partly = column.dtype.kind in "if" and not seen <= labels.keys()
        if silent and not (partly and far_codes(column.dropna().to_numpy(float))):
            codes = [number_text(code) if isinstance(code, float) else str(code) for code in silent]
            cautions.append(
                f"Column {name!r} uses {quoted(labels[code] for code in silent)} as a value, in "
                f"{table.where(np.flatnonzero(column.isin(silent)))}. If that means missing, give "
                f"{remedy('na_values', {name: codes})}."
            )
        if seen <= labels.keys():
            levels = list(dict.fromkeys(labels[value] for value in labelled))
            changed[name] = pd.Series(
                pd.Categorical(column.map(labels), levels, name in table.ordinal)
            )
        elif len(labelled) > len(silent):
            notes.append(
                f"Only some values of {name!r} have labels "
                f"({quoted(f'{value}: {labels[value]}' for value in labelled)}), so the values "
                "are used. Name any that mean missing in na_values (--na-values)."
            )
    return table.with_columns(changed).noting(*notes).warning(*cautions)
