"""Name and select a matrix's features by the columns that describe them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ...errors import InputError, NoRowsError
from ..messages.phrases import counted, quoted
from ..messages.remedies import remedy
from ..parsing.cells import MISSING
from ..reading.grid import refuse_summary_row
from ..table import Table, tidy
from .features import UNNAMED, no_feature
from .keys import chosen_rows
from .matching import keys_of

#: The description that lineages such as "k__Bacteria|p__Firmicutes" give their features.
RANK = "rank"
_LINEAGE = re.compile(r"\s*[|;]\s*")
_WORD = re.compile(r"[^\W\d]{2}|^[^\d<>]*$|^[^\W\d]")


def holds_words(table: Table, column: int) -> bool:
    """Whether a column has something in it, and mostly not numbers."""
    cells = table.frame.iloc[:, column]
    if cells.dtype.kind in "iuf":
        return False
    texts = [text for text in keys_of(cells.dropna()[:200]) if text.casefold() not in MISSING]
    return 2 * sum(bool(_WORD.search(text)) for text in texts) > len(texts)


def parents(names: Sequence[str]) -> dict[int, list[int]]:
    """By position, the features whose names extend each one's lineage by the fewest steps."""
    steps = [tuple(_LINEAGE.split(name)) for name in names]
    position, found = {own: k for k, own in enumerate(steps)}, dict[int, list[int]]()
    for k, own in enumerate(steps):
        above = (position.get(own[:n]) for n in range(len(own) - 1, 0, -1))
        if (parent := next((p for p in above if p is not None), None)) is not None:
            found.setdefault(parent, []).append(k)
    return found


def _rank(name: str) -> str:
    """The letter of a lineage's last step, as in "s__", or else the number of its steps."""
    steps = _LINEAGE.split(name)
    return steps[-1][0] if steps[-1][1:3] == "__" else str(len(steps))


def _naming(about: Table, wanted: Collection[str], ignored: Collection[str]) -> int:
    """The column with the most of the wanted names, and then the most different ones."""

    def merit(k: int) -> tuple[bool, int, bool, int]:
        title, keys = tidy(about.frame.columns[k]), set(keys_of(about.frame.iloc[:, k]))
        words = holds_words(about, k)
        # Row numbers, as R and pandas write them, do not name features if another column can.
        usable = words or (k == first and not UNNAMED.fullmatch(title))
        return usable and title not in ignored, len(keys & set(wanted)), "" not in keys, len(keys)

    first = int(bool(UNNAMED.fullmatch(tidy(about.frame.columns[0]))) and not holds_words(about, 0))
    return max(range(about.frame.shape[1]), key=merit)


def _named(table: Table, column: str | None, wanted: Collection[str], ignored: set[str]) -> Table:
    """Name the features by a column, if they have no names yet or one is asked for."""
    about, names = table.about, pd.Index(list(map(str, table.frame.columns)), dtype=object)
    if about is None:
        raise InputError(
            f"No column of {table.source} describes its features, so the read option "
            "feature_names (--feature-names) cannot be used. Leave it out."
        )
    if not any(names):
        cells = about.frame.iloc[:, k := _naming(about, wanted, ignored)]
        names = keys_of(cells)
        if about.untyped or about.frame.index.dtype.kind in "iu":
            refuse_summary_row(cells.iloc[-5:], about.source, about.unit)
        others = [str(n) for j, n in enumerate(about.frame.columns) if j != k and tidy(n)]
        if others and column is None:
            table = table.noting(
                f"The features of {table.source} are named by {str(cells.name)!r}. These columns "
                f"describe them, and can name them (feature_names) or select them (where): "
                f"{quoted(others, 12)}."
            )
    if column is not None:
        given = keys_of(about.column(column, "the feature names"))
        names = given.where(~given.str.casefold().isin(MISSING), names)
    if (empty := names == "").any():
        raise InputError(
            f"Features need names, and there is none in {about.where(np.flatnonzero(empty))}. "
            "Name or remove those."
        )
    return replace(table, frame=table.frame.set_axis(names, axis=1))


def _told_apart(names: pd.Index) -> pd.Index:
    """Number the names that repeat, in their order."""
    repeats = names.duplicated(keep=False)
    turn = pd.Series(names).groupby(names.to_numpy()).cumcount() + 1
    numbered = [f"{n} ({k})" if r else n for n, k, r in zip(names, turn, repeats, strict=True)]
    return pd.Index(numbered, dtype=object)


def _marks(about: Table, used: Bool[np.ndarray, " features"], names: pd.Index) -> list[str]:
    """A caution if columns mark some features with a "+", as MaxQuant does its doubtful ones."""
    marked, titles = np.zeros(len(about), bool), list[str]()
    for title, cells in about.frame.items():
        keys = keys_of(cells)
        plus = np.asarray(keys == "+")
        blank = keys.str.casefold().isin(MISSING)
        if (plus & used).any() and blank.any() and (plus | blank).all():
            marked, titles = marked | (plus & used), [*titles, str(title)]
    if not titles:
        return []
    return [
        f"In {about.source}, a '+' under {quoted(titles)} marks {quoted(names[marked])}, which "
        f"are used all the same. To leave them out, give {remedy('where', dict.fromkeys(titles))}."
    ]


def describe_features(
    table: Table,
    column: str | None,
    where: Mapping[str, tuple[str, ...]],
    wanted: Collection[str] | None,
    ignored: Collection[str],
    fitted: bool,
) -> Table:
    """A matrix whose features have names of their own, without those that are not selected.

    `column` is the read option `feature_names`. The conditions of `where` that are met here are
    those on a column of the result's `about`. Samples that are `ignored` are left out too.
    """
    skipped, asked = set(map(tidy, ignored)), set(map(tidy, wanted or ()))
    if column is not None or not any(map(str, table.frame.columns)):
        table = _named(table, column, () if column else asked, skipped)
    given = pd.Index(list(map(tidy, table.frame.columns)), dtype=object)
    names = _told_apart(given) if given.has_duplicates else given
    about = table.about or Table(pd.DataFrame(index=names), table.source, "feature")
    if RANK not in about and RANK not in table and parents(list(given)):
        about = about.with_columns({RANK: pd.Series(list(map(_rank, given)))})
    keep = np.ones(len(names), bool)
    if by := [name for name in where if name in about and name not in table]:
        for name in by:
            keep &= chosen_rows(about, name, where[name], strict=not fitted)
        if not keep.any():
            raise NoRowsError(
                f"No feature of {table.source} is selected by {quoted(by)}. Ask for other values."
            )
        table = table.noting(
            f"{keep.sum():,} of {counted(len(keep), 'feature')} are selected by {quoted(by)}."
        )
    keep &= ~(given.isin(skipped) & (given != names))
    used = keep & ~names.isin(skipped)
    used &= names.isin(asked) if wanted is not None else [not no_feature(name) for name in names]
    if not fitted:
        table = table.warning(*_marks(about, used, names))
        if len(repeats := given[used & (given != names)].unique()):
            table = table.warning(
                f"Several features of {table.source} are named {quoted(repeats, 10)}. They are "
                f"numbered in their order, as in {repeats[0] + ' (1)'!r}, so new data need the "
                "same order. Give them names of their own if they are different things."
            )
    frame = table.frame if names is given else table.frame.set_axis(names, axis=1)
    frame = frame if keep.all() else frame.iloc[:, keep]
    samples = keys_of(frame.index) if skipped else pd.Index([])
    table = replace(
        table,
        frame=frame,
        about=about.take(np.flatnonzero(keep)),
        measured=tuple(map(str, frame.columns)),
        spent=(*about.names, *given[~keep], *names[~keep], *samples[samples.isin(skipped)]),
    )
    if (dropped := samples.isin(skipped - set(given))).any():
        table = table.take(np.flatnonzero(~dropped))
        table = table.noting(f"These samples are ignored: {quoted(samples[dropped], 20)}.")
    return table
