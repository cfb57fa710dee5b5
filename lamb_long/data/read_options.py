"""The options for reading a file."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..errors import InputError
from .messages import suggestion

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled. None leaves it to be found from the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    subjects_sheet: str | int | None = None
    skip_rows: int | None = None
    na_values: tuple[str, ...] = ()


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
    skip_rows = options.get("skip_rows")
    require("skip_rows", isinstance(skip_rows, int) and skip_rows >= 0, "a count of rows")
    try:
        "".encode(codecs.lookup(options.get("encoding", "utf-8")).name)
    except (LookupError, TypeError):
        require("encoding", False, "the name of an encoding, such as 'utf-8' or 'cp1252'")
    missing = options.get("na_values", ())
    require("na_values", not isinstance(missing, Mapping), "a value or a list of values")
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    options["na_values"] = tuple(map(str, missing if several else [missing]))
    return ReadOptions(**options)
