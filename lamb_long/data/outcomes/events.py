"""What each value of a column of events means: censoring, the event, or one that competes."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...errors import InputError
from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..parsing.cells import Cells
from ..parsing.missing_codes import holds
from ..reading.options import as_list
from ..table import tidy
from .columns import doubt_spellings

CENSORED, EVENT, COMPETING = 0, 1, 2
MOST_VALUES, MOST_CAUSES = 12, 6
_NO, _YES = ("0", "false", "no", "n", "f"), ("1", "true", "yes", "y", "t")
_CDISC = re.compile(r"(.*[^a-z])?cnsr([^a-z].*)?")
_NO_EVENT = re.compile(r"censor|(?<![a-z])(cens|alive|living|survived|survivor|free)(?![a-z])")


class Events(NamedTuple):
    """Each row's cause, or NaN; what the causes are called; how they were read; and cautions."""

    causes: Float[np.ndarray, " n"]
    names: tuple[str, ...]
    reading: str = ""
    notes: tuple[str, ...] = ()


def _holding(cells: Cells, values: Any) -> Bool[np.ndarray, " n"]:
    texts = [str(value) for value in as_list(values)]
    texts += [str(int(value)) for value in as_list(values) if isinstance(value, bool)]
    labels = cells.table.labels.get(tidy(cells.name), {})
    texts += [label for code, label in labels.items() if str(code).removesuffix(".0") in texts]
    return holds(cells.table, cells.name, "", texts)[cells.rows] & cells.present


def _shown(cells: Cells, which: Bool[np.ndarray, " n"]) -> list[str]:
    return sorted(cells.take(np.flatnonzero(which)).shown(MOST_VALUES))


def _choices(cells: Cells) -> str:
    """The remedies that name each value as the event, but for those that mean none."""
    values = _shown(cells, cells.present)
    likely = [x for x in values if x != "0" and not _NO_EVENT.search(x.casefold())] or values
    return " or ".join(remedy("event_value", value) for value in likely[:3])


def _flags(cells: Cells) -> Events:
    """A column whose values speak for themselves."""
    name, no, yes = tidy(cells.name).casefold(), _holding(cells, _NO), _holding(cells, _YES)
    # A label's own word outranks the code behind it.
    for words, meant, other in ((_NO, no, yes), (_YES, yes, no)):
        worded = np.isin(
            cells.codes, [k for k, w in enumerate(cells.words) if w.casefold() in words]
        )
        meant[worded], other[worded] = True, False
    if _CDISC.fullmatch(name):
        counts = (cells.numbers > 0) & (cells.numbers == cells.numbers.round())
        coded = no | yes | counts | (tidy(cells.name) in cells.table.labels)
        advice = "In CDISC's CNSR, 0 is the event and whole numbers above it are censoring."
        cells.refuse(cells.present & ~coded, "has other values than its standard allows", advice)
        reading = f"As in CDISC, {cells.name} = 0 is the event, and any code above it is censoring."
        return Events(np.where(cells.present, no, np.nan), (f"{cells.name}[0]", ""), reading)
    if (other := cells.present & ~no & ~yes).any():
        advice = f"Name the value that means the event, as in {_choices(cells)}."
        if no.any() and yes.any():
            advice += f" Other events then compete with it.{cells.as_missing(other)}"
        cells.refuse(other, "has values that are neither 0 nor 1", advice)
    notes, ones = [], _shown(cells, yes)
    if any(_NO_EVENT.search(text.casefold()) for text in (name, *ones)) and no.any() and yes.any():
        notes.append(
            f"{cells.label} may mark those without the event, but {quoted(ones)} is taken for the "
            f"event. If it is censoring, give {remedy('event_value', _shown(cells, no))}; if not, "
            f"give {remedy('event_value', ones)}."
        )
    return Events(np.where(cells.present, yes, np.nan), (cells.name, ""), notes=tuple(notes))


def _named(cells: Cells, option: str, values: Any) -> Bool[np.ndarray, " n"]:
    """The cells with these values, each of which must occur. 0 may always stand for censoring."""
    for value in as_list(values) or [None]:
        if not _holding(cells, value).any() and (option, str(value)) != ("censored_value", "0"):
            raise InputError(
                f"No fitted subject has {value!r} in column {cells.name!r}, which {option} asks "
                f"for. Choose from {quoted(_shown(cells, cells.present), MOST_VALUES)}."
            )
    return _holding(cells, values)


def read_events(cells: Cells, event_value: Any, censored_value: Any) -> Events:
    """By the values that the user named, or else as yes and no."""
    if event_value is None and censored_value is None:
        return _flags(cells)
    censored = None if censored_value is None else _named(cells, "censored_value", censored_value)
    if event_value is None:
        assert censored is not None
        event = cells.present & ~censored
    else:
        event = _named(cells, "event_value", event_value)
    rest = cells.present & ~event
    if censored is None:
        kinds = {value.casefold() for value in _shown(cells, rest)}
        flag = len(kinds) < 2 or _CDISC.fullmatch(tidy(cells.name).casefold())
        words = [word for word in cells.words if _NO_EVENT.search(word.casefold())]
        censored = rest if flag else rest & _holding(cells, ["0", "no", "none", *words])
        if rest.any() and not censored.any():
            raise InputError(
                f"{cells.label} has {quoted(_shown(cells, rest), MOST_VALUES)} beside the event. "
                "Name those that mean censoring, after the pattern of "
                f"{remedy('censored_value', _shown(cells, rest)[:1])}. The others compete with it."
            )
    cells.refuse(event & censored, "has a value that is both the event and censoring", "Choose.")
    found = [_shown(cells, which) for which in (event, censored, rest & ~censored)]
    roles = zip(("the event is", "censoring is", "the competing event is"), found, strict=True)
    told = "; ".join(f"{role} {quoted(values, MOST_VALUES)}" for role, values in roles if values)
    causes = np.select([event, censored, rest], [EVENT, CENSORED, COMPETING], np.nan)
    first, _, other = (f"{cells.name}[{', '.join(values)}]" for values in found)
    return Events(causes, (first, other), f"In {cells.name!r}, {told}.", (*doubt_spellings(cells),))


def read_causes(cells: Cells, event_value: Any, censored_value: Any) -> Events:
    """As ``read_events``, but unnamed values beside a plain one for censoring are a cause each."""
    values = _shown(cells, cells.present)
    none = [x for x in values if x == "0" or _NO_EVENT.search(x.casefold())]
    others = [x for x in values if x not in none]
    plain = bool(none) and not _CDISC.fullmatch(tidy(cells.name).casefold())
    plain &= event_value is None and censored_value is None and len(others) <= MOST_CAUSES
    plain &= not {x.casefold() for x in others} <= {*_YES, *_NO}
    # Beside a 0, a word or a negative number is more likely a slip or a code for a gap.
    if not plain or ("0" in none and not all(map(str.isdigit, others))):
        found = read_events(cells, event_value, censored_value)
        return found._replace(names=found.names[: 1 + (COMPETING in found.causes)])
    causes = np.where(cells.present, CENSORED, np.nan)
    for number, value in enumerate(others, 1):
        causes[_holding(cells, value)] = number
    what = "the causes that compete are" if len(others) > 1 else "the event is"
    reading = f"In {cells.name!r}, censoring is {quoted(none)}; {what} {quoted(others, 6)}."
    names = tuple(f"{cells.name}[{value}]" for value in others)
    return Events(causes, names, reading, (*doubt_spellings(cells),))
