"""Tables with one row per subject and visits side by side: bili_1, bili_m3, T1_bili."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..messages.phrases import counted, nearest, quoted
from ..parsing.visit_labels import IN_NAMES, label_key
from ..table import Table, frame_of, tidy

#: By column, the quantity that it holds and the label of its visit.
Split = dict[str, tuple[str, str]]
_SEP = r"(?:[ _.:]+| ?- ?)"
#: A matrix has the samples of at least this many subjects.
_LEAST_SUBJECTS = 5


def _patterns(labels: Iterable[str]) -> list[re.Pattern[str]]:
    """The ways to write a quantity and a visit as one name, with the likeliest first."""
    known = "|".join(map(re.escape, sorted(filter(None, labels), key=len, reverse=True))) or "(?!)"
    stub, word = "(?P<stub>.+?)", rf"(?:{known}|{IN_NAMES})"
    any_label, one_token = (
        rf"(?P<label>{word}|-?\d+(?:\.\d+)?)",
        rf"(?P<label>(?=[^ _.:-]+$){word}|\d+)",
    )
    texts = [
        rf"{stub}{_SEP}{any_label}",
        rf"{stub}{_SEP}{one_token}",
        rf"{stub} ?[(\[]{any_label}[)\]]",
        rf"{any_label}{_SEP}{stub}",
        rf"{stub}(?-i:(?<=[a-z0-9])(?=[A-Z])){any_label}",
        rf"(?P<stub>.*?[^\W\d_])(?P<label>(?=\d){word}|\d+)",
        rf"{stub}(?P<label>\d)",
        rf"(?P<label>(?=\D){word})(?<=\d)(?P<stub>[^\W\d_].*)",
        rf"{stub}(?<!\d)(?P<label>{known})",
        rf"(?P<label>{known})(?P<stub>[^\W\d_].*)",
        rf"{stub}{_SEP}(?P<label>{word})(?P<rest>{_SEP}[^\W\d_].*)",
    ]
    return [re.compile(text, re.I) for text in texts]


def _best_split(names: Sequence[str], labels: Iterable[str], named: Collection[str]) -> Split:
    """The reading that explains the most columns, with the fewest visits."""

    def by(pattern: re.Pattern[str]) -> Split:
        matches = filter(None, map(pattern.fullmatch, names))
        split = {m[0]: (m["stub"] + m.groupdict().get("rest", ""), m["label"]) for m in matches}
        visits = Counter(stub for stub, _ in split.values())
        return {n: pair for n, pair in split.items() if visits[pair[0]] > 1 or pair[0] in named}

    def score(split: Split) -> tuple[int, int, int]:
        stubs = {stub for stub, _ in split.values()}
        visits = {label_key(label) for _, label in split.values()}
        return len(stubs & {*named}), len(split), -len(visits)

    splits = [by(pattern) for pattern in _patterns(labels)]
    # S001 to S048 are one series, and not five quantities at ten visits each.
    whole = [split for split in splits if not _cuts_numbers(split) or not _is_series(split)]
    return max(whole, key=score)


def _cuts_numbers(split: Split) -> bool:
    return any(
        name == stub + label and name[-2:].isdigit() and len(label) == 1
        for name, (stub, label) in split.items()
    )


def _is_series(split: Split) -> bool:
    """Whether several quantities differ only by a number, as samples and items do."""
    stubs = {stub for stub, _ in split.values()}
    return len({re.sub(r"\d+", "", stub) for stub in stubs}) == 1 < len(stubs)


def _other_labels(names: Iterable[str], stubs: Collection[str]) -> list[str]:
    """What stands beside a known quantity in the other columns' names."""
    found = []
    for name in names:
        for pattern in (
            rf"(?P<stub>.+){_SEP}(?P<label>\w+)",
            rf"(?P<label>[^\W_]+){_SEP}(?P<stub>.+)",
        ):
            if (match := re.fullmatch(pattern, name)) and match["stub"] in stubs:
                found.append(match["label"])
    return found


def split_names(
    names: Sequence[str], time: str, wanted: Collection[str], labels: Collection[str]
) -> Split:
    """Find the columns that hold one quantity at one visit.

    The `time` and the `wanted` quantities, if no column has their name, count even at one visit.
    """
    names = [tidy(name) for name in names]
    named = set(map(tidy, (time, *wanted))) - set(names)
    split = _best_split(names, labels, named)
    stubs = named | {stub for stub, _ in split.values()}
    if others := _other_labels((name for name in names if name not in split), stubs):
        split = _best_split(names, [*labels, *others], named)
    # Where each visit has its own time, a label with no other value, as in date_birth, is no visit.
    if any(stub == tidy(time) for stub, _ in split.values()):
        sizes = Counter(label_key(label) for _, label in split.values())
        timed = {label_key(label) for stub, label in split.values() if stub == tidy(time)}
        untimed = set(map(label_key, others)) - {label for label in timed if sizes[label] > 1}
        split = {name: pair for name, pair in split.items() if label_key(pair[1]) not in untimed}
    return split


def is_evident(split: Split, named: Collection[str]) -> bool:
    """Whether these must be visits, and cannot be numbered samples, genes or items."""
    visits: dict[str, set[str]] = {}
    for stub, label in split.values():
        visits.setdefault(stub, set()).add(label_key(label))
    shared = Counter(label for labels in visits.values() for label in labels)
    in_grid = sum(size for size in shared.values() if size > 1)
    in_words = sum(not label.isdigit() for _, label in split.values())
    are_samples = _is_series(split) and len(visits) >= _LEAST_SUBJECTS
    return bool(visits.keys() & set(map(tidy, named))) or (
        len(shared) > 1 and not are_samples and 2 * max(in_grid, in_words) > len(split)
    )


def stragglers(names: Iterable[str], split: Split) -> list[str]:
    """The other columns that are spelt much like one of a quantity's visits."""
    stubs = {stub.casefold() for stub, _ in split.values()}
    labels = {label.casefold() for _, label in split.values()}
    found = []
    for name in (name for name in names if tidy(name) not in split):
        text = tidy(name).casefold()
        cuts = [(text[: gap.start()], text[gap.end() :]) for gap in re.finditer(_SEP, text)]
        if any(
            (stub in stubs and re.search(r"\d", label))
            or (label in labels and nearest(stub, stubs, 0.8))
            for pair in cuts
            for stub, label in (pair, pair[::-1])
        ):
            found.append(name)
    return found


def stack_visits(table: Table, split: Split, time: str, kept: Collection[str]) -> Table:
    """One row for each row and visit. Other columns, and those `kept`, repeat on every visit."""
    labels = list({label_key(label): label for _, label in split.values()}.values())
    position = {label_key(label): k for k, label in enumerate(labels)}
    groups: dict[str, dict[int, str]] = {}
    for name, (stub, label) in split.items():
        if (
            other := groups.setdefault(stub, {}).setdefault(position[label_key(label)], name)
        ) != name:
            raise InputError(
                f"Columns {other!r} and {name!r} of {table.source} both seem to hold {stub!r} at "
                f"the visit {label!r}. Rename or remove one."
            )
    if clashes := [stub for stub in groups if stub in table and tidy(stub) not in split]:
        example = next(iter(groups[clashes[0]].values()))
        raise InputError(
            f"There is a column {clashes[0]!r} beside others such as {example!r} in "
            f"{table.source}, which name a visit. Put the visit in its name too, or remove it."
        )
    n, kept = len(table), set(map(tidy, kept))
    fixed = [
        k for k, name in enumerate(map(tidy, table.frame)) if name not in split or name in kept
    ]
    repeated = table.frame.iloc[np.tile(np.arange(n), len(labels)), fixed]
    names, arrays = list(repeated.columns), [column.array for _, column in repeated.items()]
    for stub, group in groups.items():
        pieces = {k: table.column(name, "a visit's value") for k, name in group.items()}
        names.append(stub)
        arrays.append(_stacked(pieces, len(labels)).array)
    if tidy(time) not in groups:
        names.append(time)
        arrays.append(np.repeat(np.array(labels, object), n))
    index = pd.Index([f"{row} ({label})" for label in labels for row in table.frame.index])
    note = (
        f"Visits lie side by side in {table.source}. It is read as {quoted(groups, 12)} at "
        f"{counted(len(labels), 'visit')}: {quoted(labels, 12)}."
    )
    return replace(
        table.noting(note),
        frame=frame_of(names, arrays, index),
        labels={**table.labels, **_shared_labels(table, groups)},
        ordinal=table.ordinal
        | {s for s, group in groups.items() if table.ordinal & {*group.values()}},
        measured=tuple(groups),
    )


def _stacked(pieces: Mapping[int, pd.Series], count: int) -> pd.Series:
    """The visits' columns one under another, with gaps for the visits that have none."""
    n = len(next(iter(pieces.values())))
    # An empty column has no type to speak of, and would spoil the others'.
    pieces = {k: piece for k, piece in pieces.items() if piece.notna().any()} or pieces
    indexed = [piece.set_axis(pd.RangeIndex(k * n, k * n + n)) for k, piece in pieces.items()]
    return pd.concat(indexed).reindex(pd.RangeIndex(count * n))


def _shared_labels(table: Table, groups: Mapping[str, Mapping[int, str]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for stub, group in groups.items():
        for name in group.values():
            for code, label in table.labels.get(name, {}).items():
                if (
                    found.setdefault(stub, {}).setdefault(code, label).casefold()
                    != label.casefold()
                ):
                    raise InputError(
                        f"The code {code} is {label!r} in column {name!r} of {table.source}, but "
                        f"{found[stub][code]!r} at another visit. Code all visits alike."
                    )
    return found
