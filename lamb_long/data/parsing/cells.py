"""Sort the cells of a column into numbers, words and missing values."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from ...errors import InputError
from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..table import Table, tidy

# Values closer than this count as equal, because their variance would underflow.
NO_SPREAD = 1e-150
MOST_CODES = 12
MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "nat", "null"})
#: Words that often stand for a missing value, but may be meant as an answer.
NO_ANSWER = re.compile(
    r"(refus|declin|missing|unk(nown)?\b|do(n.?t| not) know|no (answer|response|data)|"
    r"not (measured|done|known|applicable|available|asked|recorded|reported|answered|assessed)).*",
    re.I,
)
_BEYOND_LIMIT = re.compile(
    r"[<≤>≥].*|[ab]?[lu]?lo[dq]|b[dq]l|blq|n\.?d\.?|.*(detect|limit).*", re.I
)
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_MARKED_NUMBER = re.compile(r"[+-]?[0-9]*([.,' ][0-9]+)+")
_POINT_OR_THOUSANDS = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"


@dataclass(frozen=True)
class Cells:
    """Some or all cells of one column.

    Attributes
    ----------
    table, name, label
        Where they come from, the column or feature that options know them by, and what messages
        call them.
    numbers
        Each cell as a number; NaN for a word or a missing value.
    codes
        Each cell as a position in `words`; -1 for a number or a missing value.
    rows
        Each cell's position in the table; None if they are the whole column.
    declared, ordered
        The categories of a pandas categorical, and whether their order has a meaning.
    side
        -1 where other columns censor a number from below, 1 where from above; None if none do.
    """

    table: Table
    name: str
    label: str
    numbers: Float[np.ndarray, " n"]
    codes: Int[np.ndarray, " n"]
    words: tuple[str, ...] = ()
    rows: Int[np.ndarray, " n"] | None = None
    declared: tuple[str, ...] | None = None
    ordered: bool = False
    side: Int[np.ndarray, " n"] | None = None

    @property
    def present(self) -> Bool[np.ndarray, " n"]:
        """Which cells are not missing."""
        return ~np.isnan(self.numbers) | (self.codes >= 0)

    def take(self, positions: Int[np.ndarray, " m"]) -> "Cells":
        """Select cells by position."""
        return replace(
            self,
            numbers=self.numbers[positions],
            codes=self.codes[positions],
            rows=positions if self.rows is None else self.rows[positions],
            side=None if self.side is None else self.side[positions],
        )

    def shown(self, most: int = 3) -> list[str]:
        """The first few different words and numbers, as text."""
        words = [self.words[code] for code in pd.unique(self.codes[self.codes >= 0])[:most]]
        numbers = map(number_text, pd.unique(self.numbers[~np.isnan(self.numbers)])[:most])
        return [*words, *numbers][:most]

    def as_missing(self, bad: Bool[np.ndarray, " n"], when: str = "If that means missing") -> str:
        """A sentence on how to blank these cells, unless they are too varied to be codes."""
        codes = self.take(np.flatnonzero(bad)).shown(MOST_CODES + 1)
        if len(codes) > MOST_CODES:
            return ""
        return f" {when}, give {remedy('na_values', {self.name: codes})}."

    def refuse(self, bad: Bool[np.ndarray, " n"], problem: str, advice: str) -> None:
        """If any cell is bad, raise an error with the column, the cells, the rows and a remedy."""
        if not bad.any():
            return
        found = self.take(np.flatnonzero(bad))
        shown = found.shown()
        assert found.rows is not None
        raise InputError(
            f"{self.label} {problem}{f' ({quoted(shown)})' if shown else ''} in "
            f"{self.table.where(found.rows)}. {advice}"
        )

    def as_numbers(self, alternative: str = "") -> Float[np.ndarray, " n"]:
        """Insist that every cell is a finite number or missing."""
        is_word = self.codes >= 0
        if is_word.any():
            words = self.take(np.flatnonzero(is_word)).shown(MOST_CODES)
            advice = "Replace each with a number, or leave the cell empty."
            advice += self.as_missing(is_word) + alternative
            if any(map(_BEYOND_LIMIT.fullmatch, words)):
                advice = (
                    "A value beyond a limit is not missing. In a continuous feature, write the "
                    "limit, as in <0.5; elsewhere, write a number."
                )
            elif _MARKED_NUMBER.fullmatch(words[0]):
                named = [remedy("thousands", mark) for mark in " '" if mark in words[0]]
                named = named or [remedy("decimal", ","), remedy("thousands", ",")]
                advice = (
                    "Use the same decimal and thousands marks throughout the table, and name "
                    f"them, as in {' or '.join(named)}."
                )
            self.refuse(is_word, "has text where a number is needed", advice)
        self.refuse(
            np.isinf(self.numbers),
            "has an infinite value",
            "Correct it or leave the cell empty; the logarithm of 0 is a common cause.",
        )
        self.refuse(
            np.abs(self.numbers) > 1e100,
            "has a value too large to compute with",
            "Rescale the column, or leave the cell empty if this is a code for a missing value.",
        )
        return self.numbers


def number_text(number: float) -> str:
    """Write a number exactly, and a whole one without a decimal point."""
    return repr(float(number) + 0.0).removesuffix(".0")


def read_cells(table: Table, name: str, role: str, label: str | None = None) -> Cells:
    """Read a column of any type. Text is not refused yet, as it may be a level."""
    table = table.holder(name, role)
    column = table.column(name, role)
    label = label or f"Column {name!r}"
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(float, na_value=np.nan)
        return Cells(table, name, label, numbers, np.broadcast_to(np.int32(-1), numbers.shape))
    positions, texts = distinct_texts(table, column)
    strings = pa.array(texts, pa.large_string())
    numbers = parse_numbers(strings, table.decimal or ".", table.thousands)
    codes = np.full(len(texts), -1, np.int32)
    words: dict[str, int] = {}
    others = np.flatnonzero(np.isnan(numbers))
    for position, word in zip(others, map(tidy, texts[others].tolist()), strict=True):
        if word.casefold() not in MISSING:
            codes[position] = words.setdefault(word, len(words))
    # A position of -1, a missing cell, picks the appended element.
    cells = Cells(
        table,
        name,
        label,
        np.append(numbers, np.nan)[positions],
        np.append(codes, np.int32(-1))[positions],
        tuple(words),
    )
    if table.decimal is None:
        refuse_doubtful_points(cells, strings, positions)
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return cells
    declared = tuple(
        tidy(text) if np.isnan(number) else number_text(number)
        for text, number in zip(texts, numbers, strict=True)
    )
    return replace(cells, declared=declared, ordered=bool(column.cat.ordered))


def distinct_texts(table: Table, column: pd.Series) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Each cell's position among the column's different texts, or -1 if it is empty; and those."""
    if table.decimal == "," and not table.untyped:  # Real numbers among the text get commas too.
        column = column.map(lambda x: str(x).replace(".", ",") if isinstance(x, float) else x)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories.astype("string")
    return factorize_text(column)


def factorize_text(column: pd.Series) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """`pd.factorize` of the cells as text. To convert text itself would copy it for every row."""
    is_text = pd.api.types.infer_dtype(column) == "string"
    # Anything else becomes text first, because True and 1 are equal as objects.
    codes, found = pd.factorize(column if is_text else column.astype("string"))
    return codes, found.astype("string")


def refuse_doubtful_points(cells: Cells, texts: pa.Array, positions: Int[np.ndarray, " n"]) -> None:
    """Refuse texts such as 1.234, in a table whose decimal mark nothing settles."""
    grouped = pc.match_substring_regex(texts, _POINT_OR_THOUSANDS)
    cells.refuse(
        np.append(grouped.to_numpy(zero_copy_only=False), False)[positions],
        "has numbers whose point may mark decimals or thousands",
        f"Settle it with {remedy('decimal', '.')} or {remedy('thousands', '.')}.",
    )


def parse_numbers(texts: pa.Array, decimal: str, thousands: str | None) -> Float[np.ndarray, " n"]:
    """Convert text to the nearest float, or to NaN where it is not a number."""
    texts = pc.replace_substring(pc.utf8_trim_whitespace(texts), "\u2212", "-")
    if thousands:
        mark = r"[ \x{a0}\x{202f}]" if thousands == " " else f"[{thousands}]"
        grouped = rf"^[+-]?[1-9]\d{{0,2}}({mark}\d{{3}})+([{decimal}]\d*)?$"
        plain = pc.replace_substring_regex(texts, mark, "")
        texts = pc.if_else(pc.match_substring_regex(texts, grouped), plain, texts)
    if decimal == ",":
        texts = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
    valid = pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None)
    return pc.cast(valid, pa.float64()).to_numpy(zero_copy_only=False)
