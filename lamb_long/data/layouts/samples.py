"""Join a matrix, with features as rows or as columns, to the table that describes its samples."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...errors import InputError
from ..messages.phrases import counted, quoted
from ..parsing.ids import code_ids, id_key
from ..reading.grid import refuse_summary_row
from ..reading.limits import check_shape
from ..table import Table, frame_of, tidy
from .features import UNNAMED

#: The names of samples are looked for in this many of a matrix's first and last columns.
_AT_EACH_END = 5


class _Names(NamedTuple):
    """A line of cells that may name samples: a column by its position, the index or the header."""

    place: int | str
    title: str
    keys: pd.Index


def _keys(values: pd.Index | pd.Series) -> pd.Index:
    codes, found = pd.factorize(values.to_flat_index() if isinstance(values, pd.Index) else values)
    return pd.Index([*map(id_key, found), ""], dtype=object)[codes]


def _has_own_index(table: Table) -> bool:
    index = table.frame.index
    return index.name is not None or index.dtype.kind not in "iu"


def _lines(table: Table, most: int, titles: Collection[str] = ()) -> Iterator[_Names]:
    """The index, so many columns at each end, and those with one of the titles."""
    if _has_own_index(table):
        yield _Names("index", tidy(table.frame.index.name or ""), _keys(table.frame.index))
    for k, name in enumerate(map(tidy, table.frame.columns)):
        if min(k, table.frame.shape[1] - 1 - k) < most or name in titles:
            yield _Names(k, name, _keys(table.frame.iloc[:, k]))


def _match(matrix: Table, sheet: Table) -> tuple[_Names, _Names]:
    """The line of the matrix and the column of the sheet that have the most names in common."""
    in_matrix = list(_lines(matrix, _AT_EACH_END, set(sheet.names)))
    if not isinstance(matrix.frame.columns, pd.RangeIndex) or matrix.frame.columns[0] != 0:
        in_matrix.append(_Names("header", "", _keys(matrix.frame.columns)))
    pairs = []
    for theirs in _lines(sheet, 100):
        known = set(theirs.keys) - {""}
        for own in in_matrix:
            common = known.intersection(own.keys)
            # Numbers match by chance, as a day does a count, unless a title or a place vouches.
            titled = bool(own.title) and own.title.casefold() == theirs.title.casefold()
            leading = own.place in ("index", "header", 0) and 2 * len(known) > len(sheet)
            words = any(not re.fullmatch(r"[-\d.]+", key) for key in common)
            if common and (titled or words or (leading and 2 * len(common) > len(known))):
                pairs.append(((len(common), titled, theirs.place in ("index", 0)), own, theirs))
    best = max((score for score, *_ in pairs), default=(0,))
    tied = [(own, theirs) for score, own, theirs in pairs if score == best]
    if not tied:
        raise InputError(
            f"No column of {sheet.source} (such as {quoted(sheet.frame.iloc[:3, 0])}) has the "
            f"names of the samples in {matrix.source}, whose columns begin "
            f"{quoted(matrix.frame.columns[:3])} and whose rows begin "
            f"{quoted(in_matrix[0].keys[:3])}. Write the names in the same way in both."
        )
    own, theirs = tied[0]
    if any(not (own.keys.equals(a.keys) and theirs.keys.equals(b.keys)) for a, b in tied):
        raise InputError(
            f"The samples of {matrix.source} match {sheet.source} in several ways, by "
            f"{quoted(dict.fromkeys(b.title for _, b in tied))}. Put their names in the first "
            "column of both, under one title; or begin each name with a letter."
        )
    return own, theirs


def join_samples(matrix: Table, sheet: Table) -> Table:
    """A row for each sample that both have, with the features' columns and the sheet's joined."""
    matrix = replace(matrix, joined=None)
    own, theirs = _match(matrix, sheet)
    described = np.flatnonzero(theirs.keys != "")
    known = theirs.keys[described]
    if known.has_duplicates:
        raise InputError(
            f"The samples {quoted(known[known.duplicated()].unique())} appear more than once, in "
            f"{sheet.where(described[known.duplicated(keep=False)])}. Keep one row for each."
        )
    found = known.get_indexer(own.keys)
    kept = np.flatnonzero(found >= 0)
    rows = sheet.take(described[found[kept]])
    if own.place == "header":
        names, frame, titles = _transposed(matrix, kept)
    else:
        columns = [
            k
            for k, name in enumerate(matrix.frame.columns)
            if k != own.place
            and not (
                sheet.is_plain(name)
                and _keys(matrix.frame.iloc[kept, k]).equals(_keys(rows.column(name, "")))
            )
        ]
        frame, titles = matrix.frame.iloc[kept, columns], []
        names = list(frame.columns)
    strangers = [key for k, key in enumerate(own.keys) if found[k] < 0 and k not in titles]
    excluded = [("sample", key, f"not in {sheet.source}") for key in dict.fromkeys(strangers)]
    excluded += [("sample", key, f"not in {matrix.source}") for key in known.difference(own.keys)]
    note = (
        f"{counted(len(set(own.keys[kept])), 'sample')} in the "
        f"{'columns' if own.place == 'header' else 'rows'} of {matrix.source} are joined to "
        f"{sheet.source} by its {'index' if theirs.place == 'index' else repr(theirs.title)}."
    )
    return replace(
        matrix,
        frame=frame.set_axis(own.keys[kept].rename(theirs.title or None)),
        unit="sample",
        joined=rows,
        measured=tuple(map(str, names)),
        notes=(*matrix.notes, note),
        excluded=matrix.excluded + tuple(excluded),
    )


def without_controls(table: Table, id: str) -> Table:
    """Leave out the samples that belong to no subject, such as blanks and pools."""
    if table.joined is None or not (orphans := code_ids(table, id)[0] < 0).any() or orphans.all():
        return table
    listed = tuple(
        ("sample", str(name), "no subject id") for name in table.frame.index[orphans].unique()
    )
    return replace(table.take(np.flatnonzero(~orphans)), excluded=table.excluded + listed)


def _transposed(
    matrix: Table, samples: Int[np.ndarray, " n"]
) -> tuple[list[str], pd.DataFrame, list[int]]:
    """The features' names, a column for each, and the columns that named or numbered them."""
    frame, titles = matrix.frame, []
    check_shape(len(samples), len(frame), f"{matrix.source}, with its rows as columns,")
    if _has_own_index(matrix):
        names = _keys(frame.index)
    else:
        others = np.setdiff1d(np.arange(frame.shape[1]), samples).tolist()
        # Row numbers, as R and pandas write them, do not name features if another column can.
        numbered = [
            k
            for k in others
            if UNNAMED.fullmatch(tidy(frame.columns[k]))
            and _keys(frame.iloc[:, k]).str.isdigit().all()
        ]
        title = next((k for k in others if k not in numbered), next(iter(others), None))
        if title is None:
            raise InputError(
                f"Every column of {matrix.source} is a sample, so nothing names its features. "
                "Put their names in the first column."
            )
        names, titles = _keys(frame.iloc[:, title]), [title, *numbered]
        refuse_summary_row(frame.iloc[-5:, title], matrix.source, matrix.unit)
    if (bad := names.duplicated(keep=False) | (names == "")).any():
        raise InputError(
            f"Features need names of their own, and {quoted(names[bad].unique())} is empty or "
            f"repeated in {matrix.where(np.flatnonzero(bad))}. Rename, merge or remove those."
        )
    values = frame.iloc[:, samples].to_numpy()
    return list(names), frame_of(list(names), list(values), pd.RangeIndex(len(samples))), titles
