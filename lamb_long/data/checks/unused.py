"""Remember how unused columns group the subjects, to compare the clusters with."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..layouts.features import UNNAMED
from ..panel.arrays import Unused
from ..parsing.values import MAX_LEVELS
from ..table import tidy
from .audit import MOST_SEARCHED, Audit, column_texts
from .slopes import LEAST_A_LEVEL

#: The columns are read for so many subjects, drawn at random.
MOST_SUBJECTS = 10_000


def unused_groups(audit: Audit) -> tuple[Unused, ...]:
    """Those of the table, its sheet and the table of subjects that have few values."""
    sources, ids = audit.sources, audit.panel.ids
    columns = [(audit.table, name) for name in audit.spare]
    if (people := sources.subjects) is not None:
        names = [n for n in people.names if tidy(n) not in audit.used and n not in audit.table]
        columns += [(people, n) for n in names if people.is_plain(n) and not UNNAMED.fullmatch(n)]
    if audit.roles.fitted or not columns:
        return ()
    chosen = np.random.default_rng(0).permutation(len(ids))[:MOST_SUBJECTS]
    position = np.full(len(sources.ids) + 1, -1, np.int32)
    position[sources.ids.get_indexer(ids[chosen])] = chosen
    rows = np.flatnonzero((position >= 0)[sources.subject])
    subject, found = position[sources.subject[rows]], []
    held = {id(table): sources.rows_in(table)[rows] for table in (audit.table, people) if table}
    for table, name in columns[:MOST_SEARCHED]:
        column, own = table.column(name, ""), held[id(table)]
        try:
            codes, texts = column_texts(column.iloc[own], MAX_LEVELS)
        except TypeError:  # Lists and the like are no groups.
            continue
        if texts is None:
            continue
        codes = np.where((own < 0) | (codes == texts.index("")), -1, codes)
        numbers = pd.to_numeric(pd.Series([text for text in texts if text]), errors="coerce")
        usual = _usual(subject, codes, len(ids))
        known = usual[usual >= 0]
        ample = len(known) >= max(LEAST_A_LEVEL * (count := len(set(known))), len(chosen) / 2)
        if count > 1 and ample and not (numbers % 1 > 0).any():
            whole = () if not np.isfinite(numbers).all() else (*sorted(set(map(int, numbers))),)
            gaps = bool((codes < 0).any() or column.isna().any())
            found.append(Unused(usual, name, whole, gaps, column.dtype.kind in "Mm"))
    return tuple(found)


def _usual(
    subject: Int[np.ndarray, " rows"], codes: Int[np.ndarray, " rows"], n: int
) -> Int[np.ndarray, " n"]:
    """The code on more than half of each subject's filled rows, or -1."""
    subject, codes, width = subject[codes >= 0].astype(int), codes[codes >= 0], MAX_LEVELS + 1
    pairs, counts = np.unique(subject * width + codes, return_counts=True)
    who, code = np.divmod(pairs, width)
    most, usual = 2 * counts > np.bincount(subject)[who], np.full(n, -1, np.int8)
    usual[who[most]] = code[most]
    return usual
