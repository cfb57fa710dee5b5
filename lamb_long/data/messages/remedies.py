"""Write an option as it is typed in Python and on the command line, for a message to offer."""

import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_READ_OPTIONS = frozenset(
    {"decimal", "thousands", "encoding", "sheet", "subjects_sheet", "samples_sheet", "na_values"}
    | {"sample_names", "feature_names"}
)
_ASSAY = ContextVar("assay", default="")


@contextmanager
def for_assay(name: str) -> Iterator[None]:
    """Within the block, remedies are written for this assay alone, unless the name is empty."""
    token = _ASSAY.set(name)
    try:
        yield
    finally:
        _ASSAY.reset(token)


def remedy(option: str, value: Any) -> str:
    """Such as "where={'arm': 'A'} (--where arm=A)". Either form can be pasted as it is."""
    assay, keyword, given = _ASSAY.get(), option, value
    if option in _READ_OPTIONS:
        keyword, given = "read_options", {option: value}
    python = f"{keyword}={ ({assay: given} if assay else given)!r}"
    if option == "visit_times":
        texts = [",".join(f"{joined(label)}={joined(time)}" for label, time in value.items())]
    elif option == "limits":
        ends = {name: ":".join(end or "" for end in pair) for name, pair in value.items()}
        texts = [f"{joined(name)}={text}" for name, text in ends.items()]
    elif isinstance(value, Mapping):
        texts = [f"{joined(name)}={joined(item)}" for name, item in value.items()] or ["none"]
    elif option == "sheet" and isinstance(value, list):
        texts = value
    else:
        texts = [value if isinstance(value, str) else joined(value)]
    texts = [f"{assay}={text}" for text in texts] if assay else texts
    flag = "--family" if option == "families" else f"--{option.replace('_', '-')}"
    return f"{python} ({' '.join(f'{flag} {shlex.quote(text)}' for text in texts)})"


def joined(items: Any) -> str:
    """One item or several, with commas between and quotes around those that need them."""
    several = isinstance(items, Iterable) and not isinstance(items, str)
    texts = ["" if item is None else str(item) for item in (items if several else [items])]
    return ",".join(
        '"' + text.replace('"', '""') + '"' if set(text) & set(',="') else text for text in texts
    )
