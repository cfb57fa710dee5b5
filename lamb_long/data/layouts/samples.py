"""Join a matrix, with features as rows or as columns, to the table that describes its samples."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...errors import InputError
from ..messages.phrases import counted, quoted
from ..parsing.ids import code_ids
from ..reading.limits import check_shape
from ..table import Table, frame_of
from .descriptions import holds_words
from .matching import Match, has_own_index, keys_of, match_samples


def join_samples(matrix: Table, sheet: Table, sample_names: str | None) -> Table:
    """A row for each sample that both have, with the features' columns and the sheet's joined.

    Features that were rows are yet to be named, by `describe_features`.
    """
    matrix = replace(matrix, joined=None)
    own, theirs, pairs = match = match_samples(matrix, sheet, sample_names)
    described = np.flatnonzero(theirs.keys != "")
    known = theirs.keys[described]
    if known.has_duplicates:
        raise InputError(
            f"The samples {quoted(known[known.duplicated()].unique())} appear more than once, in "
            f"{sheet.where(described[known.duplicated(keep=False)])}. Keep one row for each."
        )
    found = match.rows()
    kept, others = np.flatnonzero(found >= 0), np.flatnonzero(found < 0)
    rows, about = sheet.take(found[kept]), matrix.about
    if own.place == "header":
        check_shape(len(kept), len(matrix), f"{matrix.source}, with its rows as columns,")
        describing = [k for k in others.tolist() if _describes(matrix, k, match, kept)]
        if not describing and not has_own_index(matrix):
            describing = others[:1].tolist()
        about, others = _descriptions(matrix, describing), np.setdiff1d(others, describing)
        values = matrix.frame.iloc[:, kept].to_numpy()
        frame = frame_of([""] * len(matrix), list(values), pd.RangeIndex(len(kept)))
    else:
        columns = [
            k
            for k, name in enumerate(matrix.frame.columns)
            if k != own.place
            and not (
                sheet.is_plain(name)
                and keys_of(matrix.frame.iloc[kept, k]).equals(keys_of(rows.column(name, "")))
            )
        ]
        frame, about = matrix.frame.iloc[kept, columns], about and about.take(np.array(columns))
    names = theirs.keys[found[kept]]
    excluded = [("sample", key, f"not in {sheet.source}") for key in own.keys[others].unique()]
    excluded += [("sample", key, f"not in {matrix.source}") for key in known.difference(names)]
    note = (
        f"{counted(len(pairs), 'sample')} in the "
        f"{'columns' if own.place == 'header' else 'rows'} of {matrix.source} are joined to "
        f"{sheet.source} by its {'index' if theirs.place == 'index' else repr(theirs.title)}."
    )
    if respelt := [key for key in own.keys[kept].unique() if pairs[key] != key]:
        note += (
            f" The names of {len(respelt):,} are written otherwise, and match one to one: "
            f"{respelt[0]!r} is {pairs[respelt[0]]!r}."
        )
    return replace(
        matrix,
        frame=frame.set_axis(names.rename(theirs.title or None)),
        unit="sample",
        joined=rows,
        about=about,
        measured=tuple(map(str, frame.columns)),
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


def _describes(matrix: Table, column: int, match: Match, samples: Int[np.ndarray, " n"]) -> bool:
    """Whether a column describes the features, and is not a sample that the sheet lacks.

    It comes first, has words, or lies beside the samples and lacks the digits of their names.
    """
    title = match.own.keys[column]
    if not title or title.startswith("Unnamed: ") or holds_words(matrix, column):
        return True
    if column == 0 and not has_own_index(matrix):
        return True
    if samples[0] < column < samples[-1] or any(map(str.isdigit, title)):
        return False
    return all(any(map(str.isdigit, name)) for name in match.pairs)


def _descriptions(matrix: Table, columns: list[int]) -> Table:
    """Those columns, after any index that names the features."""
    names = [str(name) for name in matrix.frame.columns[columns]]
    arrays = [matrix.frame.iloc[:, k].array for k in columns]
    if has_own_index(matrix):
        names.insert(0, str(matrix.frame.index.name or "index"))
        arrays.insert(0, keys_of(matrix.frame.index).array)
    if not names:
        raise InputError(
            f"Every column of {matrix.source} is a sample, so nothing names its features. "
            "Put their names in the first column."
        )
    frame = frame_of(names, arrays, matrix.frame.index)
    return Table(frame, matrix.source, matrix.unit, matrix.untyped, matrix.decimal)
