"""Find the levels of a discrete column, put them in order and code cells with them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float

from ...errors import InputError
from ..messages.phrases import quoted
from ..table import tidy
from .cells import Cells, number_text, parse_numbers

# Each word's meaning, and the pair of labels that it belongs to.
_ANSWERS = {
    word: (meaning, pair[:2])
    for pair in [
        ("no", "yes", "n", "y"),
        ("false", "true", "f", "t"),
        ("negative", "positive", "neg", "pos"),
        ("absent", "present"),
    ]
    for word, meaning in zip(pair, (0, 1, 0, 1), strict=False)
}
# Grades in words, lowest first, and only ever to offer an order for the user to confirm.
_GRADES = (
    "no|none|never|absent|neg(ative)?|normal|nil",
    "tr(ace)?|minimal|rarely|very (low|mild|poor)",
    "mild|slight|low|poor|sometimes|small",
    "moderate|medium|fair|often",
    "severe|high|good|always|large",
    "very (severe|high|good)|extreme",
    "excellent",
)
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d{1,2}[-/.](\d{1,2}|[a-z]{3})[-/.]\d{2,4}( .*)?", re.I)
_QUANTITY = re.compile(r"[+-]?\d[\d.,]*\s*[^\d\s+\-]\D*")
_DECORATED_NUMBER = re.compile(r"[<>≤≥=~'$€£(+\-\s]*[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?[%$€£)*\s]*")


def natural_key(text: str) -> tuple[list[str | int], str]:
    """A sort key that ignores letter case and puts "x2" before "x10"."""
    parts = re.split(r"([0-9]{1,18})", text.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], text


def words_in(cells: Cells) -> list[str]:
    """The distinct words among the cells."""
    return [cells.words[code] for code in np.unique(cells.codes[cells.codes >= 0])]


def looks_numeric(cells: Cells) -> bool:
    """Whether the column was meant to hold numbers, even if some cells are not."""
    if not np.isnan(cells.numbers).all():
        return True
    return all(_DECORATED_NUMBER.fullmatch(word.casefold()) for word in words_in(cells))


def has_units(cells: Cells) -> bool:
    """Whether every word is a number and its unit, such as "5 mg"."""
    return all(map(_QUANTITY.fullmatch, words_in(cells)))


def are_dates(words: Sequence[str]) -> bool:
    """Whether there are words, and each is written like a date."""
    return bool(words) and all(map(_DATE.fullmatch, words))


def stray_answers(cells: Cells) -> Bool[np.ndarray, " n"]:
    """Mark the cells that are neither yes nor no, in a column that has both."""
    meanings = {
        code: _ANSWERS[word][0]
        for code in np.unique(cells.codes[cells.codes >= 0])
        if len(word := cells.words[code].casefold()) > 1 and word in _ANSWERS
    }
    if len(set(meanings.values())) < 2:
        return np.zeros(len(cells.codes), bool)
    known = np.array([word.casefold() in _ANSWERS for word in cells.words] + [False])
    return cells.present & ~known[cells.codes]


def find_levels(cells: Cells) -> tuple[str, ...]:
    """The levels that occur: no before yes, else as declared, else numbers and then words."""
    numbers = [number_text(x) for x in np.unique(cells.numbers[~np.isnan(cells.numbers)])]
    spellings: dict[str, str] = {}
    for word in sorted(words_in(cells), reverse=True):
        spellings.setdefault(word.casefold(), word)
    if spellings and not numbers and not cells.ordered and spellings.keys() <= _ANSWERS.keys():
        pairs = {_ANSWERS[word][1] for word in spellings}
        # Single letters from different pairs, such as N and T, need not be answers at all.
        if len(pairs) == 1 or all(len(word) > 1 for word in spellings):
            pair = max(pairs, key=lambda labels: labels[1])
            meanings = sorted({_ANSWERS[word][0] for word in spellings})
            if all(len(word) == 1 for word in spellings):
                return tuple(pair[meaning][0] for meaning in meanings)
            return tuple(pair[meaning] for meaning in meanings)
    levels = numbers + sorted(spellings.values(), key=natural_key)
    if cells.declared is not None:
        rank = {label.casefold(): k for k, label in enumerate(cells.declared)}
        levels.sort(key=lambda level: rank[level.casefold()])
    return tuple(levels)


def likely_order(cells: Cells) -> list[str]:
    """The levels, with grades in words before those that hold a number."""

    def rank(level: str) -> tuple[float, float]:
        grades = (k for k, words in enumerate(_GRADES) if re.fullmatch(words, level, re.I))
        if number := re.search(r"-?\d+(\.\d+)?", level):
            return len(_GRADES), float(number[0]) + 1e-9 * (level.count(">") - level.count("<"))
        return next(grades, len(_GRADES) + 1), 0

    return sorted(find_levels(cells), key=rank)


def with_order(cells: Cells, order: Sequence[str]) -> Cells:
    """The cells, which must all be present, as categories in the order that the user gave."""
    labels = cells.table.labels.get(tidy(cells.name), {})
    numbers = parse_numbers(pa.array(order, pa.string()), ".", None)
    declared = tuple(
        tidy(text)
        if np.isnan(number)
        else labels.get(number, number_text(number))
        if cells.declared is not None
        else number_text(number)
        for text, number in zip(order, numbers, strict=True)
    )
    if len({level.casefold() for level in declared}) < len(declared):
        raise InputError(f"levels (--levels) lists a level of {cells.name!r} twice. List it once.")
    listed = {level.casefold() for level in declared}
    known = np.array([word.casefold() in listed for word in cells.words] + [False])[cells.codes]
    if (others := ~known & ~np.isin(cells.numbers, numbers)).any():
        cells.refuse(
            others,
            "has a value that levels= (--levels) does not list",
            f"Add it in its place among {quoted(declared, 12)}.{cells.as_missing(others)}",
        )
    return replace(cells, declared=declared, ordered=True)


def code_levels(cells: Cells, levels: tuple[str, ...]) -> Float[np.ndarray, " n"]:
    """Give each cell the position of its level. The cells must not be missing."""
    lookup = {level.casefold(): code for code, level in enumerate(levels)}
    answers = {"0": 0, "1": 1} | {word: meaning for word, (meaning, _) in _ANSWERS.items()}
    meanings = [answers.get(level) for level in lookup]
    if meanings in ([0], [1], [0, 1], [1, 0]):
        # Any coding of yes and no stands for any other; a lone letter only within its own pair.
        pairs = {_ANSWERS[level][1] for level in lookup if level in _ANSWERS}
        lookup |= {
            word: meanings.index(meaning)
            for word, meaning in answers.items()
            if meaning in meanings
            and (len(word) > 1 or word.isdigit() or _ANSWERS[word][1] in pairs)
        }
    coded = np.full(len(cells.codes), np.nan)
    is_word = cells.codes >= 0
    codes, inverse = np.unique(cells.codes[is_word], return_inverse=True)
    coded[is_word] = np.array([lookup.get(cells.words[c].casefold(), np.nan) for c in codes])[
        inverse
    ]
    numbers, inverse = np.unique(cells.numbers[~is_word], return_inverse=True)
    coded[~is_word] = np.array([lookup.get(number_text(x), np.nan) for x in numbers])[inverse]
    if (unseen := np.isnan(coded)).any():
        cells.refuse(
            unseen,
            "has a level that the fit has not seen",
            f"Use one of {quoted(levels, 12)}.{cells.as_missing(unseen)}",
        )
    return coded
