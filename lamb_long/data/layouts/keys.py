"""Say what a row is: ids and feature names from several columns, and rows chosen by a value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ...errors import InputError, NoRowsError
from ..messages.phrases import counted, listing, quoted, suggestion
from ..messages.remedies import remedy
from ..parsing.ids import code_ids, id_key
from ..parsing.missing_codes import holds
from ..table import Table, number_together, parts
from .sources import Sources


def columns_of(table: Table, name: str) -> list[str]:
    """The column of this name; or, if there is none, those that it lists with commas between."""
    return [name] if name in table or len(parts(name)) < 2 else parts(name)


def combine(table: Table, name: str, role: str, complete: bool) -> Table:
    """Add the column `name` if it lists several, with their values joined by "_".

    If they must be `complete`, a row that lacks one has no value; otherwise that one is skipped.
    """
    columns = columns_of(table, name)
    if len(columns) == 1:
        return table
    codes, texts = [], []
    for column in columns:
        table.column(column, role)
        own, values = code_ids(table, column)
        merged, spellings = pd.factorize(np.array([*map(id_key, values), ""], object))
        codes.append(merged[own])
        texts.append(spellings)
    row_codes = number_together(*codes)
    first = np.unique(row_codes, return_index=True)[1]
    found = zip(*(own[first].tolist() for own in codes), strict=True)
    pieces = [[text[code] for text, code in zip(texts, key, strict=True)] for key in found]
    joined = pd.Series(["_".join(filter(None, p)) * (all(p) or not complete) for p in pieces])
    if len(clashes := joined[joined.duplicated() & (joined != "")]):
        raise InputError(
            f"Different values of {quoted(columns)} ({role}) join to the same {clashes.iloc[0]!r}, "
            f"in {table.where(np.flatnonzero(joined.to_numpy()[row_codes] == clashes.iloc[0]))}. "
            "Change one of them."
        )
    return table.with_columns({name: joined.take(row_codes)})


def chosen_rows(
    table: Table, name: str, values: Sequence[str], strict: bool
) -> Bool[np.ndarray, " rows"]:
    """The rows whose column holds one of the values. If `strict`, each value must occur."""
    role, found = "to select rows by", np.zeros(len(table), bool)
    for value in values:
        own = holds(table, name, role, [value])
        if strict and not own.any():
            seen = table.column(name, role).astype("string").fillna("").unique()[:1000]
            raise InputError(
                f"No row of {table.source} has {value!r} in column {name!r}, which where= "
                f"(--where) asks for. {suggestion(value, seen)}"
            )
        found |= own
    return found


def select(sources: Sources, keep: Bool[np.ndarray, " rows"], by: Sequence[str]) -> Sources:
    """Keep some rows of the main table, and say how many."""
    table, rows = sources.table, np.flatnonzero(keep)
    if not len(rows):
        raise NoRowsError(
            f"No row of {table.source} is selected by {quoted(by)}. Ask for other values, or use "
            f"every row with {remedy('where', {})}."
        )
    left = np.bincount(sources.subject[rows] + 1, minlength=len(sources.ids) + 1)[1:] == 0
    note = f"{len(rows):,} of {counted(len(table), 'row')} are selected by {quoted(by)}."
    for name in (name for name in by if name in table and len(by) == 1):
        others = table.column(name, "")[~keep].astype("string").fillna("").value_counts()
        if len(others):
            told = [f"{value!r} ({count:,})" for value, count in others.head(8).items()]
            note += f" The others have {listing(told, 8, len(others))}."
    if left.any():
        note += f" None is left of {counted(left.sum(), 'subject')}: {quoted(sources.ids[left])}."
    return replace(
        sources,
        table=table.take(rows).noting(note),
        subject=sources.subject[rows],
        whole=sources,
        kept=rows,
    )
