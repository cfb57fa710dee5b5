"""From the text of a flag to the value of a Python keyword."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any

from ..errors import InputError

# Up to the first equals sign that is outside quotes and is no part of <=, >= or !=.
_ASSIGNMENT = re.compile(r'((?:"[^"]*"|[^"=])+)(?<![<>!])=(.*)', re.S)
_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')


def names(items: Sequence[str] | None) -> list[str] | None:
    """Split on commas, except within double quotes."""
    if not items:
        return None
    rows = csv.reader((" ".join(item.splitlines()) for item in items), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def for_features(items: Sequence[str] | None, flag: str) -> str | dict[str, str] | None:
    """One value for all features, or "a,b=VALUE" for some."""
    if not items:
        return None
    if len(items) == 1 and "=" not in items[0]:
        return items[0]
    chosen: dict[str, str] = {}
    for item in items:
        left, _, text = item.rpartition("=")
        named = names([left])
        if not named or not text or chosen.keys() & named:
            raise InputError(
                f"{flag} {item} cannot be used. Give {flag} once with a value for all features, "
                f"or as {flag} a,b=VALUE with each feature named once."
            )
        chosen |= dict.fromkeys(named, text.strip())
    return chosen


def limits(items: Sequence[str] | None) -> Any:
    """A word, or "a,b=LOW:HIGH", where an end is a number or a column. Columns need no "a,b="."""
    chosen = for_features(items, "--limits") or "auto"
    if chosen in ("auto", "none"):
        return chosen

    def pair(text: str) -> Any:
        if text in ("auto", "none"):
            return text
        low, high = (value(end.strip()) if end.strip() else None for end in text.split(":"))
        return low, high

    with suppress(ValueError):
        if isinstance(chosen, dict):
            return {name: pair(text) for name, text in chosen.items()}
        if any(isinstance(end, str) for end in pair(chosen)):
            return pair(chosen)
    raise InputError(
        f"--limits {' '.join(items or ())} cannot be used. Write FEATURE=LOW:HIGH, and leave out "
        "an end that has no limit, as in --limits crp=0.5: --limits score=0:30. An end may "
        "be a column, and then serve all features, as in --limits lod:."
    )


def volatility(items: Sequence[str] | None) -> Any:
    """A word, or the names of features."""
    named = names(items) or ["auto"]
    words = {"auto": "auto", "all": True, "true": True, "none": False, "false": False}
    return words.get(named[0].lower(), named) if len(named) == 1 else named


def value(text: str) -> int | float | str:
    """A number, if the text is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def values(text: str | None) -> Any:
    """One value, or a tuple of those between commas."""
    parts = (None,) if text is None else tuple(value(part.strip()) for part in text.split(","))
    return parts if len(parts) > 1 else parts[0]


def priors(items: Sequence[str]) -> Any:
    """The word paper, or "NAME=VALUE" for fields of `Priors`."""
    from ..data.messages.phrases import suggestion
    from ..model.priors import Priors

    if list(items) == ["paper"]:
        return "paper"
    known = [field.name for field in fields(Priors)]
    given: dict[str, Any] = {}
    for name, _, text in (item.partition("=") for item in items):
        if name not in known:
            raise InputError(f"There is no prior named {name!r}. {suggestion(name, known)}")
        given[name] = values(text)
    return Priors(**given)


def _split(items: Sequence[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The values of "c,d" items, and by name those of "a,b=c,d" items. No value at all is ""."""
    shared: list[str] = []
    by_name: dict[str, list[str]] = {}
    for item in items:
        if (match := _ASSIGNMENT.fullmatch(item)) and (named := names([match[1]])):
            values = next(csv.reader([" ".join(match[2].splitlines())], skipinitialspace=True), [])
            for name in named:
                own = [*by_name.get(name, []), *(text.strip() for text in values or [""])]
                by_name[name] = list(dict.fromkeys(own))
        else:
            shared += names([item]) or []
    return shared, by_name


def lists_by_name(items: Sequence[str] | None, flag: str, example: str) -> Any:
    """Items of the form "a,b=c,d"."""
    shared, by_name = _split(items or ())
    if shared:
        raise InputError(f"{flag} {','.join(shared)} has no name. Write it as in {flag} {example}.")
    return by_name or None


def where(items: Sequence[str] | None) -> Any:
    """Items of the form "COLUMN=a,b"; or the word none, for every row."""
    return {} if list(items or ()) == ["none"] else lists_by_name(items, "--where", "arm=A,B")


def covariates(items: Sequence[str] | None) -> Any:
    """Columns for all features, and "a,b=c,d" for some."""
    from ..data.options import TypedCovariates

    shared, by_name = _split(items or ())
    if not by_name:
        return shared or None
    typed = TypedCovariates({name: list(filter(None, own)) for name, own in by_name.items()})
    typed.shared, typed.as_columns = shared, names(items) or []
    return typed


def na_values(items: Sequence[str] | None) -> Any:
    """Codes for all columns, and "a,b=c,d" for some. "9=Refused" is a code, as 9 is no name."""
    labelled = [item for item in items or () if re.match(r'([^"=]*,)? *-?\d+ *=', item)]
    shared, by_name = _split([item for item in items or () if item not in labelled])
    return [*shared, *(names(labelled) or ()), *[by_name] * bool(by_name)] if items else None


def visit_times(items: Sequence[str] | None) -> dict[str, float | None] | None:
    """Items of the form "LABEL=TIME,LABEL=TIME"."""
    times: dict[str, float | None] = {}
    for pair in (pair for item in items or () for pair in _OUTSIDE_QUOTES.split(item)):
        left, _, text = pair.rpartition("=")
        try:
            (label,) = names([left]) or []
            times[label] = None if text.strip().lower() in ("", "none") else float(text)
        except ValueError:
            raise InputError(
                f"--visit-times {pair} cannot be used. Give each label a number, as in "
                "--visit-times 'Baseline=0,Week 4=28'."
            ) from None
    return times or None
