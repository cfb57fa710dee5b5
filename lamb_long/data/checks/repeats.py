"""Measurements that share a subject, a time and a feature, and what tells them apart."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ..messages.phrases import counted, listing, quoted
from ..messages.remedies import remedy
from ..table import number_together
from .audit import MOST_SEARCHED, Audit, Finding

#: A column explains the repeats if it tells apart this share of them. They are planned if this
#: share of their visits' values repeat, or of their features'.
LEAST_SHARE = 0.8
#: A column that is in use must tell apart all the repeats, and at least this many.
LEAST_REPEATS = 10
MOST_KINDS = 20
_REPLICATE = re.compile(
    r"(^|[^a-z])(rep|replicates?|duplicates?|aliquot|well|reading)($|[^a-z])", re.I
)


class _Teller(NamedTuple):
    """A column that tells repeats apart. One with `few` values marks kinds of row."""

    name: str
    few: bool
    values: list[str]
    partner: str | None = None


def repeats(audit: Audit) -> Iterator[Finding]:
    """One line that counts and shows the repeats, with a remedy if they are no replicates."""
    panel = audit.panel
    again = np.ones(len(panel.value), bool)
    again[0] = False
    for key in (panel.time, panel.subject, panel.feature):
        again[1:] &= key[1:] == key[:-1]
    if not again.any():
        return
    # The subjects who have no repeat take no further part, and may be a million.
    near = np.isin(np.arange(len(panel.ids)), panel.subject[again])[panel.subject]
    again, rows, subject, index, value, side = (
        each[near]
        for each in (again, audit.rows, panel.subject, panel.feature, panel.value, panel.side)
    )
    involved = again | np.roll(again, -1)
    same = again & (value == np.roll(value, 1)) & (side == np.roll(side, 1))
    group, repeated = np.cumsum(~again), np.unique(index[again])
    names = [panel.schema.features[k].name for k in repeated]
    members = np.flatnonzero(group == group[np.argmax(again.astype(int) + (again & ~same))])
    feature = panel.schema.features[index[members[0]]]
    values = [feature.levels[int(x)] if feature.levels else f"{x:g}" for x in value[members]]
    told = (
        f"Repeats of a subject, time and feature: {counted(again.sum(), 'measurement')} of "
        f"{quoted(names, 3)}, on {audit.table.where(rows[again])}. Subject "
        f"{str(panel.ids[subject[members[0]]])!r} has {feature.name!r} = {listing(values)} "
        f"on {audit.table.where(rows[members])}."
    )
    teller = _teller(audit, group[involved], rows[involved])
    if teller is not None and teller.few and not _REPLICATE.search(teller.name):
        yield Finding(f"{told} {_advice(audit, teller)}")
        return
    told += "" if teller is None else f" Column {teller.name!r} tells them apart."
    told += " They are kept as replicates"
    if teller is not None and teller.few:
        yield Finding(f"{told}.", warns=False)
        return
    visit = number_together(subject, panel.time[near])
    # A copy repeats every value: of its row, or with a row for each, of its visit's repeats.
    by_row = audit.roles.names_from is None
    unit, new = (rows, ~same) if by_row else (visit, again & ~same)
    copies = rows[same & ~np.isin(unit, unit[new])]
    in_visits = involved[np.isin(visit, visit[involved])].mean()
    in_features = involved.sum() / panel.counts[repeated].sum()
    if len(copies):
        yield Finding(
            f"{told}, although the values in use are duplicated on {audit.table.where(copies)}. "
            "Remove those if they were entered twice."
        )
    elif max(in_visits, in_features) < LEAST_SHARE:
        yield Finding(
            f"{told}, although their visits' other features are not repeated. Remove any value "
            "that another was meant to correct."
        )
    else:
        yield Finding(f"{told}.", warns=False)


def _teller(
    audit: Audit, group: Int[np.ndarray, " n"], rows: Int[np.ndarray, " n"]
) -> _Teller | None:
    """The column with the fewest values that tells the rows of each group apart."""
    schema = audit.panel.schema
    # With many features, the same few rows make up many groups.
    _, first, inverse = np.unique(group, return_index=True, return_inverse=True)
    lowest = np.minimum.reduceat(rows, first).astype(np.int64)
    pairs = np.sort(lowest[inverse] * len(audit.table) + rows)
    group, rows = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(audit.table))
    n_groups = len(np.unique(group))
    n_repeats, in_use = len(rows) - n_groups, [covariate.name for covariate in schema.covariates]
    if audit.roles.names_from is None:
        panel = audit.panel
        in_use += [
            feature.name
            for k, feature in enumerate(schema.features[:MOST_SEARCHED])
            if feature.entry.has_levels or len(np.unique(panel.value[panel.rows(k)])) <= MOST_KINDS
        ]
    in_use = [name for name in in_use if audit.table.is_plain(name)] * (n_repeats >= LEAST_REPEATS)
    size, found, partial = len(audit.table), [], []

    def apart(*columns: Int[np.ndarray, " n"]) -> int:
        return int(number_together(group, *columns).max()) + 1 - n_groups

    for name in audit.spare + in_use:
        codes, values = audit.texts(name, min(max(MOST_KINDS, size // 20), size // 2 + 1))
        if not (count := apart(codes[rows])):
            continue
        counts = np.bincount(codes[audit.rows], minlength=len(values or ()))
        order = np.argsort(-counts, kind="stable")
        seen = [values[k] for k in order if counts[k]] if values else []
        some = seen or audit.table.column(name, "").iloc[rows[:100]].dropna().astype(str)
        # Any column of measured numbers tells rows apart, and explains nothing.
        numeric = all(re.fullmatch(r"[-+\d.,eE]*|NA|NaN", value) for value in some)
        teller = _Teller(name, bool(seen) and not (numeric and len(seen) > MOST_KINDS), seen)
        if count >= n_repeats * (1 if name in in_use else LEAST_SHARE):
            found += [((not teller.few, -count, len(seen)), teller)] * (teller.few or not numeric)
        elif teller.few and name not in in_use and n_repeats >= LEAST_REPEATS:
            partial.append((count, teller, codes[rows]))
    best = min(found, key=lambda item: item[0])[1] if found else None
    if best is not None and best.few:
        return best
    # Repeats may have two causes, such as panels and derived rows.
    partial.sort(key=lambda item: -item[0])
    for (_, main, a), (_, second, b) in combinations(partial[:8], 2):
        if apart(a, b) == n_repeats:
            return main._replace(partner=second.name)
    return best


def _advice(audit: Audit, teller: _Teller) -> str:
    roles, name = audit.roles, teller.name
    chosen: dict[str, Any] = {key: list(values) for key, values in audit.panel.schema.layout.where}
    together = "" if teller.partner is None else f" together with {teller.partner!r}"
    text = (
        f"Column {name!r} tells them apart ({quoted(teller.values, 4)}){together}, and they are "
        "pooled as replicates. To keep one kind of row, choose it as in "
        f"{remedy('where', chosen | {name: teller.values[0]})}."
    )
    if roles.fitted or name in audit.used:
        return text

    if roles.names_from is not None:
        names = audit.table.extended(roles.names_from, name)
        text += f" If they are different features, give {remedy('names_from', names)}."
    if roles.id is not None and "" not in teller.values:
        ids = audit.table.extended(roles.id, name)
        text += f" If they are different subjects, give {remedy('id', ids)}."
    return text
