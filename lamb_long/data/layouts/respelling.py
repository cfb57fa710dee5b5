"""Pair the names of samples that a program has respelt, or set in a path or between affixes."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

#: Where a name may begin or end inside another: not within a number or a word.
_EDGE = re.compile(r"^|$|(?<=\W)|(?=\W)|(?<=\d)(?=\D)|(?<=\D)(?=\d)|(?<=[a-z])(?=[A-Z])")
_FOLDERS = re.compile(r".*[/\\]", re.S)
_EXTENSIONS = re.compile(r"(\.[A-Za-z][A-Za-z\d]{0,4})+$")


class Pairing(NamedTuple):
    """The sheet's name for each of the matrix's; and two of the latter that claim one name."""

    names: dict[str, str]
    clash: tuple[str, ...] = ()


def _dotted(name: str) -> str:
    return re.sub(r"[\W_]", ".", name)


def _plain(name: str) -> str:
    """As R would write it, but without the X that it puts before a digit or a sign."""
    return re.sub(r"^X(?=[\d.])", "", _dotted(name)).lower()


def _sole(spellings: Collection[tuple[str, str]]) -> dict[str, str]:
    """The names by their spelling, where no other has it."""
    counts = Counter(spelling for spelling, _ in spellings)
    return {spelling: name for spelling, name in spellings if counts[spelling] == 1}


def _alike(own: Collection[str], theirs: Collection[str]) -> dict[str, str]:
    """Equal names, and then those that differ only in punctuation, case or R's X."""
    equal = set(own) & set(theirs)
    ours, others = (_sole([(_plain(n), n) for n in x if n not in equal]) for x in (own, theirs))
    return {n: n for n in equal} | {ours[key]: others[key] for key in ours if key in others}


def _within(name: str, known: dict[str, str], sizes: set[int]) -> Iterator[tuple[str, str]]:
    """Each known name inside this one, after its surroundings without their folders and digits."""
    dotted = _dotted(name)
    edges = {edge.start() for edge in _EDGE.finditer(dotted)}
    for start in sorted(edges):
        for end in (start + size for size in sizes if start + size in edges):
            if (short := known.get(dotted[start:end].lower())) is not None:
                around = f"{_FOLDERS.sub('', name[:start])}\n{name[end:]}"
                yield re.sub(r"\d+", "0", around), short


def _contained(longer: Collection[str], shorter: Collection[str]) -> Pairing:
    """Pair names with those inside them. The surroundings that explain the most come first."""
    known = _sole([(_dotted(name).lower(), name) for name in shorter])
    sizes, forms = set(map(len, known)), dict[str, list[tuple[str, str]]]()
    for name in longer:
        for around, short in _within(name, known, sizes):
            forms.setdefault(around, []).append((name, short))
    found: dict[str, str] = {}
    owners: dict[str, str] = {}
    regular = False
    for pairs in sorted(forms.values(), key=lambda pairs: -sum(len(s) for _, s in pairs)):
        pairs = [(n, s) for n, s in pairs if found.get(n) != s and len(found.get(n, "")) <= len(s)]
        claims = Counter(short for _, short in pairs)
        twice = [(n, s) for n, s in pairs if s in owners or claims[s] > 1]
        if 2 * len(twice) > max(len(found), len(pairs)):
            name, short = twice[0]
            other = owners.get(short) or next(n for n, s in twice[::-1] if s == short)
            return Pairing({}, (other, name, short))
        if not found:
            regular = 2 * len(pairs) > min(len(longer), len(shorter))
        elif regular and len(pairs) == 1:
            continue
        # A number is in too many names by chance, unless they are all written in one way.
        if regular and found:
            pairs = [(n, s) for n, s in pairs if not s.isdigit()]
        elif not regular and any(s.isdigit() for _, s in pairs):
            continue
        for name, short in pairs:
            if name not in found and short not in owners and claims[short] == 1:
                found[name], owners[short] = short, name
    return Pairing(found)


def pair_names(own: Collection[str], theirs: Collection[str]) -> Pairing:
    """Pair a matrix's distinct names with a sheet's, one to one, in the plainest way that serves.

    One that is found inside another counts only if most are.
    """
    alike = _alike(own, theirs)
    # Columns that describe features are no samples, and their titles seldom have digits.
    most = min(len(theirs), sum(any(map(str.isdigit, name)) for name in own) or len(own)) / 2
    if len(alike) > most:
        return Pairing(alike)
    inside = _contained(own, theirs)
    if len(inside.names) > most:
        return inside
    around = _contained(theirs, own).names
    if len(around) > most:
        return Pairing({short: name for name, short in around.items()})
    stems = _sole([(_EXTENSIONS.sub("", _FOLDERS.sub("", name)), name) for name in theirs])
    if not stems.keys() & set(theirs) and len(files := _contained(own, stems).names) > most:
        return Pairing({name: stems[stem] for name, stem in files.items()})
    return Pairing(alike, inside.clash)


def template(name: str, short: str, title: str) -> str | None:
    """The name, with the title in braces in place of the shorter name in it."""
    start = _dotted(name).lower().rfind(_dotted(short).lower())
    return None if start < 0 else f"{name[:start]}{{{title}}}{name[start + len(short) :]}"
