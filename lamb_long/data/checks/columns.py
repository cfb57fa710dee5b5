"""Columns that go unused, that hold units, or that are features only by accident."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..layouts.features import UNNAMED
from ..messages.phrases import listing, quoted
from ..messages.remedies import remedy
from ..panel.arrays import NOT_AMONG
from ..parsing.levels import are_dates
from ..table import tidy
from .audit import Audit, Finding

_UNIT = re.compile(
    r"%|[\w^*.() ]*/[\w^*.() /]+|[kmunpf]?(g|l|m|mol|iu|eq)|cm|lbs?|oz|in|ft|mm ?hg|kpa|"
    r"(deg ?|°)[cf]|s|sec|min|bpm|ratio|percent"
)
_UNIT_COLUMN = re.compile(r".*(units?|uom)(\W.*|_.*)?", re.I)
#: The last word, or the only one, of names that describe a record and not a subject's state.
_BOOKKEEPING = re.compile(
    r"(.*[\W_])?(completed?|instance|instrument|seq|seqno|id|batch|plate|flag|qc|timestamp|version|"
    r"imp|imputation|event[\W_]name|(row|record|visit|sample|line)[\W_]?(num|number|no|nr))"
    r"|(row|index|record|visit|wave|operator|replicate|rep)",
    re.I,
)
_LEAST_STEPS, _MOST_UNITS = 10, 1000


def unused_columns(audit: Audit) -> Iterator[Finding]:
    """List the columns that have no role."""
    for table in filter(None, (audit.table, audit.sources.subjects)):
        names = [n for n in table.names if tidy(n) not in audit.used and not UNNAMED.fullmatch(n)]
        if names:
            source = table.source if table.joined is None else f"{table.source} and its samples"
            yield Finding(f"Unused columns of {source}: {quoted(names, 30)}.", warns=False)


def names_alike(audit: Audit) -> Iterator[Finding]:
    """Warn of features whose names differ only in letter case."""
    groups: dict[str, list[str]] = {}
    excluded = audit.panel.excluded
    unasked = ~excluded["reason"].str.startswith(NOT_AMONG)
    left_out = excluded["name"][(excluded["kind"] == "feature") & unasked].tolist()
    for name in [feature.name for feature in audit.panel.schema.features] + left_out:
        groups.setdefault(tidy(name).casefold(), []).append(name)
    alike = [" and ".join(map(repr, names)) for names in groups.values() if len(names) > 1]
    if alike and not audit.roles.fitted:
        yield Finding(
            f"Features whose names differ only in letter case are kept apart: {listing(alike)}. "
            "If they are the same, write them in one way."
        )


def _unit_key(text: str) -> str:
    return text.casefold().replace("μ", "u").replace("mcg", "ug").replace(" ", "")


def _unit_columns(audit: Audit) -> dict[str, tuple[Int[np.ndarray, " rows"], list[str]]]:
    """The columns of words that are units, by their name or by the words."""
    features = audit.panel.schema.features if audit.roles.names_from is None else ()
    discrete = [f.name for f in features if f.entry.has_levels and f.name in audit.table]
    found = {}
    for name in audit.spare + discrete[:200]:
        if audit.table.column(name, "").dtype.kind != "O":
            continue
        codes, texts = audit.texts(name, _MOST_UNITS)
        if texts is None:
            continue
        words = [_unit_key(text) for text in texts if re.search(r"[^\d\s.,:/+-]", text)]
        if not words or 2 * len(words) < len(texts) - 1:
            continue
        units = [word for word in words if _UNIT.fullmatch(word)]
        # Single letters, such as the flags L and H or the sexes, are no evidence.
        if _UNIT_COLUMN.fullmatch(name) or 2 * sum(u not in "lmgs" for u in units) > len(words):
            found[name] = codes, texts
    return found


def units(audit: Audit) -> Iterator[Finding]:
    """Warn of a feature that is measured in several units."""
    panel, roles, columns = audit.panel, audit.roles, _unit_columns(audit)
    if not columns:
        return
    position = {tidy(name): k for k, name in enumerate(audit.table.names)}
    found: dict[str, list[str]] = {}
    for index, feature in enumerate(panel.schema.features):
        own = roles.values_from or feature.name
        if feature.entry.has_levels or tidy(own) not in position:
            continue
        # Of several columns of units, a value's is the one named like it, or else the next.
        ranks = {}
        for name in columns:
            pairs = zip(own.casefold(), name.casefold(), strict=False)
            shared = next((k for k, (a, b) in enumerate(pairs) if a != b), len(own))
            after = position[tidy(name)] - position[tidy(own)]
            if roles.values_from or after == 1 or own.casefold() in name.casefold():
                ranks[name] = shared * (shared > 2), after > 0, -abs(after)
        if not ranks:
            continue
        codes, texts = columns[name := max(ranks, key=ranks.__getitem__)]
        counts: dict[str, tuple[str, int]] = {}
        for code, count in zip(
            *np.unique(codes[audit.rows[panel.rows(index)]], return_counts=True), strict=True
        ):
            if key := _unit_key(texts[code]):
                counts[key] = texts[code], counts.get(key, ("", 0))[1] + int(count)
        if len(counts) > 1:
            shown = listing([f"{count:,} in {text!r}" for text, count in counts.values()])
            found.setdefault(name, []).append(f"{feature.name!r} ({shown})")
    for name, features in found.items():
        text = (
            f"Values in different units are pooled, according to column {name!r}: "
            f"{listing(features, 10)}. Convert them to one unit."
        )
        if roles.names_from is not None and not roles.fitted:
            keys = audit.table.extended(roles.names_from, name)
            text += f" To keep them apart as features, give {remedy('names_from', keys)}."
        yield Finding(text)


def bookkeeping(audit: Audit) -> Iterator[Finding]:
    """Warn of counters and the like among features that the user did not list."""
    panel, roles = audit.panel, audit.roles
    if roles.features is not None or roles.names_from is not None or audit.table.joined:
        return
    found: dict[str, str] = {}
    for index, feature in enumerate(panel.schema.features):
        rows = panel.rows(index)
        value = panel.value[rows]
        if are_dates(feature.levels):
            found[feature.name] = "holds dates"
        elif reason := _counts(value, panel.subject[rows], panel.time[rows], audit.rows[rows]):
            found[feature.name] = reason
        elif _BOOKKEEPING.fullmatch(feature.name) and not (value % 1).any():
            found[feature.name] = "is named like bookkeeping"
    if found:
        told = listing([f"{name!r} {reason}" for name, reason in found.items()], 30)
        yield Finding(
            f"These are modelled as features, but may be no measurements: {told}. Leave them out "
            f"with {remedy('ignore', [*roles.ignored, *found])}, or list the features in "
            "features= (--features)."
        )


def _counts(
    value: Float[np.ndarray, " n"],
    subject: Int[np.ndarray, " n"],
    time: Float[np.ndarray, " n"],
    rows: Int[np.ndarray, " n"],
) -> str | None:
    """How a feature only counts rows, visits or time, if it does."""
    later = (np.diff(subject) == 0) & (np.diff(time) > 0)
    steps = np.diff(value)[later]
    if len(value) >= _LEAST_STEPS and np.ptp(value) == len(value) - 1 and pd.Index(value).is_unique:
        return "numbers the rows" if (np.diff(value[np.argsort(rows)]) == 1).mean() > 0.5 else None
    if len(steps) < _LEAST_STEPS or not steps.any():
        return None
    if not (steps % 1).any() and (steps > 0).mean() > 0.95 and (steps == 1).mean() > 0.7:
        return "counts the visits"
    rates = steps / np.diff(time)[later]
    if (np.abs(rates - np.median(rates)) < 0.02 * np.abs(np.median(rates))).mean() > 0.9:
        return "repeats the time"
    return None
