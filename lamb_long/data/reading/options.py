"""The options for reading a file."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from ...errors import InputError
from ..messages.phrases import suggestion

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
Sheets = str | int | tuple[str | int, ...] | None


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled. None leaves it to be found from the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: Sheets = None
    subjects_sheet: Sheets = None
    samples_sheet: Sheets = None
    skip_rows: int | None = None
    #: A matrix's sheet's column of samples, perhaps in braces between affixes; and its own column
    #: that names features.
    sample_names: str | None = None
    feature_names: str | None = None
    #: Each code for a missing value, after the column that it is for, or None for every column.
    na_values: tuple[tuple[str | None, str], ...] = ()


def check_read_options(given: Mapping[str, Any] | None) -> ReadOptions:
    """Validate the user's `read_options`."""
    if not isinstance(given, Mapping | None):
        raise InputError("read_options must be a dict, such as {'sep': ';', 'decimal': ','}.")
    options = {name: value for name, value in (given or {}).items() if value is not None}
    names = [field.name for field in fields(ReadOptions)]
    for name in options:
        if name not in names:
            raise InputError(f"There is no read option {name!r}. {suggestion(str(name), names)}")

    def require(name: str, valid: bool, wanted: str) -> None:
        if name in options and not valid:
            raise InputError(f"The read option {name} is {options[name]!r}. It must be {wanted}.")

    if "sep" in options:
        options["sep"] = _SEPARATOR_NAMES.get(str(options["sep"]), str(options["sep"]))
    sep, thousands = options.get("sep", ","), options.get("thousands")
    require("sep", len(sep) == 1 and sep not in '"\r\n', "one character, 'tab' or 'space'")
    require("decimal", options.get("decimal") in (".", ","), "'.' or ','")
    require("thousands", thousands in (".", ",", " ", "'"), "a point, comma, space or apostrophe")
    require("thousands", thousands != options.get("decimal"), "different from decimal")
    if thousands in (".", ","):
        options["decimal"] = "," if thousands == "." else "."
    for name in ("sample_names", "feature_names"):
        require(name, isinstance(options.get(name), str), "the name of a column")
    skip_rows = options.get("skip_rows")
    require("skip_rows", isinstance(skip_rows, int) and skip_rows >= 0, "a count of rows")
    try:
        "".encode(codecs.lookup(options.get("encoding", "utf-8")).name)
    except (LookupError, TypeError):
        require("encoding", False, "the name of an encoding, such as 'utf-8' or 'cp1252'")
    for name in options.keys() & {"sheet", "subjects_sheet", "samples_sheet"}:
        sheets = [int(s) if isinstance(s, Integral) else str(s) for s in as_list(options[name])]
        require(name, bool(sheets), "a name, a position, a list of them or 'all'")
        options[name] = tuple(sheets) if isinstance(options[name], list | tuple) else sheets[0]
    codes: list[tuple[str | None, str]] = []
    for item in as_list(options.get("na_values", ())):
        if isinstance(item, Mapping):
            codes += [(str(name), str(code)) for name in item for code in as_list(item[name])]
        else:
            codes.append((None, str(item)))
    options["na_values"] = tuple(codes)
    return ReadOptions(**options)


def as_list(value: Any) -> list[Any]:
    """One value or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if several else [value]
