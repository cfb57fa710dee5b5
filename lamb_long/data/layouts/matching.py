"""Find the line of a matrix and the column of its sheet that name the same samples."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...errors import InputError
from ..messages.phrases import quoted, suggestion
from ..messages.remedies import remedy
from ..parsing.ids import id_key
from ..reading.grid import ROW_NAMES
from ..table import Table, tidy
from .respelling import pair_names, template

#: The names of samples are looked for in this many of a matrix's first and last columns.
_AT_EACH_END = 5
_LEADING = ("index", "header", 0)
_NUMBER = re.compile(r"[-\d.]+")
_SAMPLE = re.compile(r"#?sample[\W_]?(id|name)?", re.I)


class Names(NamedTuple):
    """A line of cells that may name samples: a column by its position, the index or the header."""

    place: int | str
    title: str
    keys: pd.Index

    @property
    def distinct(self) -> list[str]:
        """Each name once."""
        return [key for key in self.keys.unique() if key]


class Match(NamedTuple):
    """The matrix's line, the sheet's, and the sheet's name for each sample that both have."""

    own: Names
    theirs: Names
    pairs: dict[str, str]

    @property
    def titled(self) -> bool:
        """Whether the titles say that these lines belong together."""
        if self.own.place == "header":
            return self.theirs.place in _LEADING and bool(_SAMPLE.fullmatch(self.theirs.title))
        return bool(self.own.title) and self.own.title.casefold() == self.theirs.title.casefold()

    @property
    def worded(self) -> bool:
        """Whether the names share more than a number."""
        return any(not any(map(_NUMBER.fullmatch, pair)) for pair in self.pairs.items())

    def rows(self) -> Int[np.ndarray, " n"]:
        """The sheet's row for each cell of the matrix's line; -1 if it has none."""
        row_of = {key: row for row, key in enumerate(self.theirs.keys)}
        return np.array([row_of.get(self.pairs.get(key), -1) for key in self.own.keys], int)

    def agrees(self, other: "Match") -> bool:
        """Whether the two give the same rows to the samples that both know."""
        ours, others = self.rows(), other.rows()
        if len(ours) != len(others) or not (both := (ours >= 0) & (others >= 0)).any():
            return False
        return bool((ours == others)[both].all())


def keys_of(values: pd.Index | pd.Series) -> pd.Index:
    """Cells as the text by which they match; "" for an empty one."""
    codes, found = pd.factorize(values.to_flat_index() if isinstance(values, pd.Index) else values)
    return pd.Index([*map(id_key, found), ""], dtype=object)[codes]


def has_own_index(table: Table) -> bool:
    """Whether the index is more than a count of the rows."""
    index = table.frame.index
    return index.name is not None or index.dtype.kind not in "iu"


def _lines(table: Table, most: int, titles: Collection[str] = ()) -> Iterator[Names]:
    """The index, so many columns at each end, and those with one of the titles."""
    if has_own_index(table):
        yield Names("index", tidy(table.frame.index.name or ""), keys_of(table.frame.index))
    for k, name in enumerate(map(tidy, table.frame.columns)):
        if min(k, table.frame.shape[1] - 1 - k) < most or name in titles:
            yield Names(k, name, keys_of(table.frame.iloc[:, k]))


def _asked_for(sheet: Table, wanted: str) -> tuple[Names, str, str]:
    """The sheet's column that `sample_names` gives, and the text before and after its braces."""
    before, title, after = "", tidy(wanted), ""
    if title not in sheet and (braced := re.fullmatch(r"(.*)\{(.+)\}(.*)", title)):
        before, title, after = braced.groups()
    lines = {line.title or ROW_NAMES: line for line in _lines(sheet, 1, [title])}
    if title not in lines:
        raise InputError(
            f"The read option sample_names (--sample-names) names {title!r}, which is not a "
            f"column of {sheet.source}. {suggestion(title, sheet.names)}"
        )
    return lines[title], before, after


def _between(line: Names, before: str, after: str) -> Names:
    """What each name has between these affixes; "" if it lacks them."""
    form = re.compile(f"{re.escape(before)}(.+){re.escape(after)}")
    inner = [found[1] if (found := form.fullmatch(key)) else "" for key in line.keys]
    return line._replace(keys=pd.Index(inner, dtype=object))


def _equal(in_matrix: list[Names], in_sheet: list[Names], named: bool) -> Iterator[Match]:
    for theirs in in_sheet:
        known = set(theirs.distinct)
        for own in in_matrix:
            common = known.intersection(own.keys)
            match = Match(own, theirs, {key: key for key in common})
            # Numbers match by chance, as a day does a count, unless a title or a place vouches.
            leading = own.place in _LEADING and 2 * len(known) > len(theirs.keys)
            most = 2 * len(common) > min(len(known), len(own.keys) if named else len(known))
            if common and (match.titled or match.worded or (leading and most)):
                yield match


def _the_one(matches: list[Match], matrix: Table, sheet: Table) -> Match:
    """The match of the most samples, unless another could be meant and joins them otherwise."""
    by_words = max((len(m.pairs) for m in matches if m.worded), default=0)
    matches = [m for m in matches if m.worded or len(m.pairs) >= 2 * by_words]
    best = max(matches, key=lambda m: (len(m.pairs), m.titled))
    if not best.worded:
        # Row numbers match every numbered sample, and so may match more than the names do.
        close = [m for m in matches if 2 * len(m.pairs) > len(best.pairs)]
        close = [m for m in close if m.own is best.own or len(m.pairs) == len(best.pairs)]
        best = max(close, key=lambda m: (m.titled, len(m.pairs)))
    else:
        close = [m for m in matches if len(m.pairs) == len(best.pairs)]
    rivals = [m for m in close if m.titled >= best.titled and not m.agrees(best)]
    if not rivals:
        return best
    titles = list(dict.fromkeys(m.theirs.title or ROW_NAMES for m in (best, *rivals)))
    advice = "Put their names in the first column of both, under one title."
    if len(titles) > 1:
        options = " or ".join(remedy("sample_names", title) for title in titles[:3])
        advice = f"Name the column that holds their names: {options}."
    raise InputError(
        f"The samples of {matrix.source} match {sheet.source} in several ways, by "
        f"{quoted(titles)}. {advice}"
    )


def match_samples(matrix: Table, sheet: Table, wanted: str | None) -> Match:
    """Find the samples' names in both tables. `wanted` is the read option `sample_names`."""
    in_matrix = list(_lines(matrix, _AT_EACH_END, set(sheet.names)))
    if not isinstance(matrix.frame.columns, pd.RangeIndex) or matrix.frame.columns[0] != 0:
        in_matrix.append(Names("header", "", keys_of(matrix.frame.columns)))
    first = in_matrix[0]
    if wanted is None:
        in_sheet = list(_lines(sheet, 100))
    else:
        line, *affixes = _asked_for(sheet, wanted)
        in_sheet, in_matrix = [line], [_between(own, *affixes) for own in in_matrix]
    matches = {
        (m.own.place, m.theirs.place): m for m in _equal(in_matrix, in_sheet, wanted is not None)
    }
    clashes = []
    if not any(m.worded and len(m.pairs) == len(sheet) for m in matches.values()):
        for theirs in (line for line in in_sheet if 2 * len(line.distinct) > len(sheet)):
            for own in in_matrix:
                key = own.place, theirs.place
                if not (own.place in _LEADING or Match(own, theirs, {}).titled or key in matches):
                    continue
                pairs, clash = pair_names(own.distinct, theirs.distinct)
                match = Match(own, theirs, pairs)
                clashes += [(*clash, theirs.title or ROW_NAMES)] * bool(clash)
                if match.worded or key in matches or _numbered_alike(match):
                    matches[key] = match
    if matches:
        best = _the_one(list(matches.values()), matrix, sheet)
        if wanted is None:
            _refuse_bare_numbers(best, matrix, sheet)
        return best
    for one, other, name, title in clashes:
        forms = [template(each, name, title) for each in (one, other)]
        if one != other and all(forms):
            raise InputError(
                f"The sample {name!r} of {sheet.source} could be {one!r} or {other!r} in "
                f"{matrix.source}. Say how the names that you want are written, as with "
                f"{' or '.join(remedy('sample_names', form) for form in forms)}."
            )
    columns = matrix.frame.columns
    raise InputError(
        f"No column of {sheet.source} (such as {quoted(in_sheet[0].keys[:3])}) has the names of "
        f"the samples in {matrix.source}, whose columns are {quoted(columns[:3])} to "
        f"{quoted(columns[-1:])} and whose rows begin {quoted(first.keys[:3])}. Write the names "
        "in the same way in both."
    )


def _refuse_bare_numbers(match: Match, matrix: Table, sheet: Table) -> None:
    """Refuse to take 7 for the sample A7 unasked: it may be a place in a run or on a plate."""
    name, number = next(iter(match.pairs.items()))
    inside = number.isdigit() and name.removeprefix("X") != number
    if inside and not (match.worded or match.titled or _SAMPLE.fullmatch(match.theirs.title)):
        raise InputError(
            f"No column of {sheet.source} has the names of the samples in {matrix.source}, but "
            f"{match.theirs.title!r} has their numbers. Only if {name!r} is its {number}, give "
            f"{remedy('sample_names', match.theirs.title)}."
        )


def _numbered_alike(match: Match) -> bool:
    """Whether numbers such as 7 are the samples X7 or 7.bam. Row numbers and genes are not."""
    own, theirs, pairs = match
    respelt = sum(a != b for a, b in pairs.items())
    least = max(len(own.distinct), len(theirs.distinct)) / 2
    return bool(theirs.title) and respelt > least
