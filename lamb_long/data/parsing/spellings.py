"""Notice a level that is another one mistyped, such as "current." beside "current"."""

import re
from difflib import SequenceMatcher
from itertools import combinations

import numpy as np

from ..messages.phrases import listing
from .cells import Cells
from .values import MAX_LEVELS

#: A sign, or a mark before a digit, has a meaning: "A+" and "A-", or "1.5 mg" and "15 mg".
_IDLE_MARKS = re.compile(r"""[\s_'’"`*?!()]|[.,;:/](?!\d)|(?<=[^\W\d])-(?=[^\W\d])""")
#: A slip of one letter is believed in a word this long, and in a level this many times rarer.
_LEAST_LETTERS, _RARER = 5, 10


def _one_slip_apart(first: str, second: str) -> bool:
    if len(first.split()) != len(second.split()):
        return False
    differing = [(a, b) for a, b in zip(first.split(), second.split(), strict=True) if a != b]
    if len(differing) != 1:
        return False
    short, long = sorted(differing[0], key=len)
    if len(long) < _LEAST_LETTERS or not (short + long).isalpha() or short[0] != long[0]:
        return False
    shared = sum(block.size for block in SequenceMatcher(None, short, long).get_matching_blocks())
    # A changed letter often makes another word, as in Iceland and Ireland.
    return shared == len(long) - 1 and (len(short) == shared or sorted(short) == sorted(long))


def doubt_levels(cells: Cells) -> str | None:
    """A caution about levels that differ only in punctuation, or by a rare slip of one letter."""
    codes: dict[str, list[int]] = {}
    counts = np.bincount(cells.codes[cells.codes >= 0], minlength=len(cells.words))
    for code in np.flatnonzero(counts).tolist():
        codes.setdefault(cells.words[code].casefold(), []).append(code)
    if len(codes) > MAX_LEVELS:
        return None
    size = {level: counts[own].sum() for level, own in codes.items()}
    bare = {level: _IDLE_MARKS.sub("", level) or level for level in codes}
    found = []
    for rare, usual in combinations(sorted(codes, key=lambda k: (size[k], -len(k), k)), 2):
        if bare[rare] == bare[usual] or (
            _RARER * size[rare] <= size[usual] and _one_slip_apart(rare, usual)
        ):
            rows = np.flatnonzero(np.isin(cells.codes, codes[rare]))
            where = cells.table.where(rows if cells.rows is None else cells.rows[rows])
            first, second = (cells.words[codes[level][0]] for level in (rare, usual))
            found.append(f"{first!r} ({where}) beside {second!r}")
    if not found:
        return None
    return (
        f"{cells.label} has levels that look alike, and are kept apart: {listing(found, 3)}. If "
        "they are the same, write them in one way."
    )
