"""What the checks look at, and what they return."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..layouts import Roles
from ..layouts.features import UNNAMED
from ..layouts.sources import Sources
from ..panel.arrays import Panel
from ..parsing.cells import MISSING, factorize_text, number_text
from ..table import Table, number_together, parts, tidy

#: So many of a table's other columns are searched for an explanation.
MOST_SEARCHED = 200
#: Features are compared in at most so many samples.
MOST_SAMPLES = 2000
#: Samples are numbered for about so many measurements at a time, which spares memory.
NUMBERED_AT_ONCE = 5_000_000


class Finding(NamedTuple):
    """A sentence or two for the notes, or for a warning."""

    text: str
    warns: bool = True


@dataclass(frozen=True)
class Audit:
    """A panel, the tables that it came from, and each measurement's row in the main one."""

    panel: Panel
    sources: Sources
    roles: Roles
    rows: Int[np.ndarray, " measurements"]

    @property
    def table(self) -> Table:
        """The main table."""
        return self.sources.table

    @cached_property
    def used(self) -> set[str]:
        """The columns that have a role, or that were listed as left out."""
        roles, schema = self.roles, self.panel.schema
        keys = [key for key in (roles.id, roles.names_from) if key is not None]
        names = [roles.time, roles.values_from, *roles.others, *roles.selecting]
        names += [name for key in keys for name in (key, *parts(key))]
        if self.table.joined is not None:
            names.append(self.table.frame.index.name)
        if roles.names_from is None:
            names += [feature.name for feature in schema.features]
            excluded = self.panel.excluded
            names += excluded["name"][excluded["kind"].isin(["feature", "column"])].tolist()
        return {tidy(name) for name in names if name is not None}

    @cached_property
    def spare(self) -> list[str]:
        """The main table's unused columns that may say what a row is."""
        names = [
            n for n in self.table.names if tidy(n) not in self.used and not UNNAMED.fullmatch(n)
        ]
        matrix = set(self.table.measured or ()) if self.table.joined is not None else set()
        return [n for n in names if n not in matrix and self.table.is_plain(n)][:MOST_SEARCHED]

    @cached_property
    def samples(self) -> Int[np.ndarray, " measurements"]:
        """Each measurement's sample: its row, or with a row a measurement its subject and time."""
        if self.roles.names_from is None:
            return self.rows
        subject, time, n = self.panel.subject, self.panel.time, len(self.panel.ids)
        numbers, count = np.empty(len(time), np.int32), 0
        step = max(n * NUMBERED_AT_ONCE // len(time), 1)
        for first in range(0, n, step):
            some = np.flatnonzero((subject >= first) & (subject < first + step))
            own = number_together(subject[some], time[some])
            numbers[some] = count + own
            count += own.max(initial=-1) + 1
        return numbers

    def by_sample(self, features: Sequence[int]) -> Float[np.ndarray, "features samples"]:
        """These features' values in evenly spaced samples, with NaN for gaps."""
        count = self.samples.max() + 1
        stride = -(-count // MOST_SAMPLES)
        values = np.full((len(features), -(-count // stride)), np.nan)
        for own, rows in zip(values, map(self.panel.rows, features), strict=True):
            column, skipped = np.divmod(self.samples[rows], stride)
            own[column[skipped == 0]] = self.panel.value[rows][skipped == 0]
        return values

    def texts(self, name: str, most: int) -> tuple[Int[np.ndarray, " rows"], list[str] | None]:
        """`column_texts` of a column of the main table."""
        return column_texts(self.table.column(name, ""), most)


def column_texts(column: pd.Series, most: int) -> tuple[Int[np.ndarray, " rows"], list[str] | None]:
    """Each row's position among a column's different values, and those unless over `most`.

    An empty cell has the value "".
    """
    is_float = column.dtype.kind == "f"
    codes, found = pd.factorize(column) if is_float else factorize_text(column)
    if len(found) > most:
        return codes + 1, None
    texts = map(number_text, found) if is_float else map(tidy, found.tolist())
    words = ["" if text.casefold() in MISSING else text for text in texts]
    merged, values = pd.factorize(np.array([*words, ""], object))
    return merged[codes], values.tolist()
