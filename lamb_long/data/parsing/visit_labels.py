"""Times from the names of visits, such as "Baseline", "Week 4", "m3" and "T1"."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError
from ..messages.phrases import listing, quoted
from ..messages.remedies import remedy
from ..table import tidy
from .cells import Cells, number_text

MOST_LABELS = 60
# Each unit's spellings, and its length in days. Visits that are only counted have no length.
_UNITS = {
    "minutes": ("minutes?|mins?", 1 / 1440),
    "hours": ("hours?|hrs?|h", 1 / 24),
    "days": ("days?|d", 1.0),
    "weeks": ("weeks?|wks?|w", 7.0),
    "months": ("months?|mths?|mon|mos?|m", 365.25 / 12),
    "years": ("years?|yrs?|y", 365.25),
    "visits": ("visit|vis|v", None),
    "time points": ("time[ _-]?point|time|tp|t", None),
    "waves": ("wave|round|session|occasion", None),
    "cycles": ("cycle", None),
    "follow-ups": ("follow[ _-]?up|fup?", None),
}
_UNIT = "|".join(spellings for spellings, _ in _UNITS.values())
_START = "baseline|base|bsl|bl"
#: Words that name a visit, but do not say when it was.
_UNTIMED = (
    "screening|screen|pre|post|before|after|follow[ _-]?up|fup?|final|end|eot|eos|admission|"
    "discharge|enroll?ment"
)
_AMOUNT = r"\d+(?:\.\d+)?"
#: What a label looks like within a column's name. In vit_d_1, the lone letter is no unit.
IN_NAMES = (
    rf"(?:(?:{_UNIT})(?:(?<=[a-z]{{2}})[ _.])?-?{_AMOUNT}|{_AMOUNT}[ _-]?(?:{_UNIT})|{_START}|"
    rf"{_UNTIMED})(?:_arm_\d+)?"
)
_NUMBER = rf"-?{_AMOUNT}"
_LABEL = re.compile(
    rf"(?:(?P<start>{_START})|(?P<before>{_UNIT})(?:[ _.]*|-)(?P<first>{_NUMBER})"
    rf"|(?P<second>{_NUMBER})(?:[ _-]?(?P<after>{_UNIT}))?)"
    r"(?:[ _](?:visit|follow[ _-]?up))?(?:_arm_\d+)?",
    re.I,
)


def label_key(label: object) -> str:
    """The text by which labels match: letter case does not count, and 01 is 1."""
    text = tidy(label).casefold()
    return number_text(float(text)) if re.fullmatch(_NUMBER, text) else text


def parse_label(label: str) -> tuple[float, str | None] | None:
    """A label's number and unit. The unit is "" for a bare number, and None for the start."""
    if not (match := _LABEL.fullmatch(label)):
        return None
    if match["start"]:
        return 0.0, None
    word = match["before"] or match["after"] or ""
    units = (unit for unit, (text, _) in _UNITS.items() if re.fullmatch(text, word, re.I))
    return float(match["first"] or match["second"]), next(units, "")


def infer_times(labels: Sequence[str], unit: str | None = None) -> tuple[list[float | None], str]:
    """The time of each label, or None if it cannot be told, and the unit unless that is given."""
    parsed = [parse_label(label) for label in labels]
    units = [item[1] for item in parsed if item and item[1] is not None]
    if unit is None:
        unit = max(units, key=units.count, default="")
        if len(set(units)) > 1 and all(_days(each) for each in units):
            unit = "days"
    # Beside hours, "m" may stand for minutes.
    short = bool({"hours", "minutes"} & set(units))
    signed = [label for label in labels if re.search(r"[a-z]-\d", label, re.I)]
    joined = len(signed) > 1 and len(signed) == len(units)

    def time(label: str, item: tuple[float, str | None] | None) -> float | None:
        if item is None or (short and item[1] == "months") or (label in signed and not joined):
            return None  # "Day-7" alone may be a week before the start, or after it.
        number, own = abs(item[0]) if label in signed else item[0], item[1]
        if own is None or own == unit:
            return number
        given, wanted = _days(own), _days(unit)
        return number * given / wanted if given and wanted else None

    return [time(*pair) for pair in zip(labels, parsed, strict=True)], unit


def _days(unit: str) -> float | None:
    return _UNITS[unit][1] if unit else None


def look_like_labels(cells: Cells) -> bool:
    """Whether most of a column's words name visits, and are not a slip among numbers."""
    pattern = re.compile(IN_NAMES, re.I)
    named = [bool(parse_label(word) or pattern.fullmatch(word)) for word in cells.words]
    starts = [parse_label(word) == (0.0, None) for word in cells.words]
    words, numbers = cells.codes[cells.codes >= 0], (~np.isnan(cells.numbers)).sum()
    if not len(words) or (numbers >= len(words) and not all(starts)):
        return False
    return bool(2 * np.array(named)[words].sum() >= len(words))


def read_labels(
    cells: Cells, given: Mapping[str, float | None], unit: str | None
) -> tuple[Float[np.ndarray, " rows"], str | None, str]:
    """The times of a column of labels, as `given` or else inferred; their unit; and a note."""
    is_number = ~np.isnan(cells.numbers)
    numbers, inverse = np.unique(cells.numbers[is_number], return_inverse=True)
    labels, codes = [*cells.words, *map(number_text, numbers)], np.array(cells.codes)
    codes[is_number] = len(cells.words) + inverse
    if given:
        known = {label_key(label): time for label, time in given.items()}
        named = cells.table.labels.get(tidy(cells.name), {})
        known |= {
            label_key(c): known[label_key(n)] for c, n in named.items() if label_key(n) in known
        }
        times = [known.get(label_key(label)) for label in labels]
        unknown = [label_key(label) not in known for label in labels]
    else:
        times, unit = infer_times(labels, unit)
        unknown = [time is None for time in times]
    if any(unknown):
        _refuse_labels(cells, labels, times, np.append(unknown, False)[codes], given)
    pairs = sorted((t, label) for label, t in zip(labels, times, strict=True) if t is not None)
    note = (
        f"The visits in {cells.name!r} have these times{f', in {unit}' if unit else ''}: "
        f"{listing([f'{label!r} = {time:g}' for time, label in pairs], 12)}."
    )
    if not given:
        note += " To set others, use visit_times= (--visit-times)."
    return np.array([*times, None], float)[codes], unit, note


def doubt_labelled_times(cells: Cells, labels: Mapping[Any, str] | None) -> str | None:
    """A caution if the times are codes whose labels name other times, as 2 for "Week 4"."""
    if not labels:
        return None
    codes = np.unique(cells.numbers[~np.isnan(cells.numbers)]).tolist()
    if len(codes) < 3 or not all(code in labels for code in codes):
        return None
    names = [tidy(labels[code]) for code in codes]
    times = infer_times(names)[0]
    slopes = np.diff(np.array(times, float)) / np.diff(codes)
    if np.isnan(slopes).all() or np.allclose(slopes, slopes[0]):
        return None
    return (
        f"The times are the codes in {cells.name!r} ({listing(list(map(number_text, codes)))}), "
        f"and not what their labels say ({quoted(names)}). For those, give "
        f"{example_times(names, times)}."
    )


def example_times(labels: Sequence[str], times: Sequence[float | None]) -> str:
    """The option that gives each label a time: the known ones, or else a count from 0."""
    if sum(time is not None for time in times) < 2:
        return remedy("visit_times", {label: k for k, label in enumerate(labels)})
    shown = [int(time) if time is not None and time % 1 == 0 else time for time in times]
    return remedy("visit_times", dict(zip(labels, shown, strict=True)))


def _refuse_labels(
    cells: Cells,
    labels: Sequence[str],
    times: Sequence[float | None],
    bad: Bool[np.ndarray, " rows"],
    given: Mapping[str, float | None],
) -> NoReturn:
    """Ask for the times of the visits whose labels do not tell them."""
    rows = np.flatnonzero(bad)
    shown = cells.take(rows).shown()
    advice = (
        f", after this pattern: {example_times(labels, times)}"
        if len(labels) <= MOST_LABELS
        else ", in visit_times= (--visit-times)"
    )
    raise InputError(
        f"{cells.label} has visits whose time is not {'in visit_times' if given else 'known'} "
        f"({quoted(shown)}) in {cells.table.where(rows)}. Give each visit its real time, or none "
        f"to leave it out{advice}."
    )
