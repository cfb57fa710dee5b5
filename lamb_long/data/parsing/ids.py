"""Subject identifiers: coded, sorted, matched between tables and saved without change."""

import datetime
import json
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from jaxtyping import Int

from ...errors import InputError
from ..table import Table, tidy
from .cells import number_text
from .levels import natural_key

_NO_ID = frozenset({"", ".", "NA", "N/A", "#N/A", "NaN", "NULL"})
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# Each type's name in a saved file, how to write it and how to read it. Subclasses come first.
_TYPES: dict[str, tuple[Any, Callable[[Any], str], Callable[[str], Any]]] = {
    "str": (str, str, str),
    "bool": ((bool, np.bool_), str, lambda text: text == "True"),
    "int": ((int, np.integer), str, int),
    "float": ((float, np.floating), lambda x: repr(float(x)), float),
    "datetime": (datetime.datetime, lambda x: x.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda x: str(pd.Timedelta(x)), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (
        tuple,
        lambda parts: json.dumps([write_id(part) for part in parts]),
        lambda text: tuple(read_id(*part) for part in json.loads(text)),
    ),
}


def write_id(value: object) -> tuple[str, str]:
    """Return the name of an id's type, and the id as text."""
    for name, (types, write, _) in _TYPES.items():
        if isinstance(value, types):
            return name, write(value)
    raise InputError(
        f"The id {value!r} is a {type(value).__name__}, which cannot be saved with a fit. "
        "Convert the ids to text or numbers."
    )


def read_id(type_name: str, text: str) -> Any:
    """Undo `write_id`."""
    return _TYPES[type_name][2](text)


def id_key(value: object) -> str:
    """The text by which ids match between tables: 7, 7.0 and "7" do, but "007" does not."""
    return number_text(value) if isinstance(value, float) else tidy(value)


def code_ids(table: Table, name: str | None) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Return each row's position among the sorted ids, or -1 where it has none, and the ids."""
    if name is not None:
        table = table.holder(name, "the subject id")
        column = table.column(name, "the subject id")
    else:
        column = table.frame.index.to_flat_index().to_series()
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {name!r} cannot serve as ids. Use text or numbers.") from error
    values = found.tolist()
    if table.untyped:
        values = [value.strip() if isinstance(value, str) else value for value in values]
    distinct = {
        value for value in values if not (isinstance(value, str) and value.strip() in _NO_ID)
    }
    # A column of integers with a gap in it is exported as 1.0, 2.0, ...
    suffix = ".0" if table.untyped and all(str(value).endswith(".0") for value in distinct) else ""
    if table.untyped and all(_INTEGER.fullmatch(str(v).removesuffix(suffix)) for v in distinct):
        values = [int(str(v).removesuffix(suffix)) if v in distinct else None for v in values]
        distinct = set(values) - {None}
    ordered = sorted(distinct, key=sort_key)
    position = {value: k for k, value in enumerate(ordered)}
    codes = np.array([position.get(value, -1) for value in values] + [-1], np.int32)[codes]
    dtype = found.dtype if found.dtype.kind in "iufMm" and not table.untyped else None
    label = name if name is not None else table.frame.index.name
    label = None if label is None else str(label)
    return codes, pd.Index(ordered, dtype=dtype, name=label, tupleize_cols=False)


def sort_key(value: Any) -> tuple[str, Any]:
    """The order of ids: numbers by size, and text as people count."""
    type_name, text = write_id(value)
    if type_name == "tuple":
        return type_name, [sort_key(part) for part in value]
    return ("number", value) if type_name in ("int", "float") else (type_name, natural_key(text))
