"""The files of a Parquet folder as row groups of one table."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from ...errors import InputError

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class RowGroup(NamedTuple):
    """Some rows of a file, and the columns that only the names of its folders give."""

    fragment: Any
    file: str
    constants: Mapping[str, str | None]

    def read(self, schema: pa.Schema) -> pa.Table:
        """The schema's columns, in its types. Those that the file lacks are empty."""
        stored = set(self.fragment.physical_schema.names)
        table = self.fragment.to_table(columns=[name for name in schema.names if name in stored])
        columns = [
            table[field.name].cast(field.type)
            if field.name in stored
            else pa.repeat(_typed(self.constants.get(field.name), field.type), len(table))
            for field in schema
        ]
        return pa.Table.from_arrays(columns, schema=schema)


def open_folder(folder: Path) -> tuple[pa.Schema, Iterator[RowGroup]]:
    """The columns of all the files together, and the row groups in order.

    A folder named as by Hive, such as ``site=A``, gives a column to the files that lack it. Arrow's
    own reading of those names takes ``007`` for 7, and fails if a file has the column too.
    """
    from pyarrow import dataset

    root = folder.resolve()
    files = list(dataset.dataset(root, format="parquet").get_fragments())
    if not files:
        raise InputError(f"The folder {folder} holds no Parquet file. Check the path.")
    paths = [Path(file.path).relative_to(root) for file in files]
    constants = list(map(_constants, paths))
    schemas = [pa.schema(map(_plain_field, file.physical_schema)) for file in files]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    for name in dict.fromkeys(name for own in constants for name in own):
        if name not in schema.names:
            texts = (text for own in constants if (text := own.get(name)) is not None)
            kind = pa.int64() if all(map(_INTEGER.fullmatch, texts)) else pa.large_string()
            schema = schema.append(pa.field(name, kind))
    return schema, (
        RowGroup(group, str(path), own)
        for file, path, own in zip(files, paths, constants, strict=True)
        for group in file.split_by_row_group()
    )


def _constants(path: Path) -> dict[str, str | None]:
    pairs = (map(unquote, part.split("=", 1)) for part in path.parent.parts if "=" in part)
    return {name: None if text == _NO_VALUE else text for name, text in pairs}


def _typed(text: str | None, kind: pa.DataType) -> pa.Scalar:
    return pa.nulls(1, kind)[0] if text is None else pa.scalar(text).cast(kind)


def _plain_field(field: pa.Field) -> pa.Field:
    return pa.field(field.name, _plain(field.type))


def _plain(kind: pa.DataType) -> pa.DataType:
    """One type for all the ways of storing the same values, from which Arrow can take rows."""
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return pa.large_list(_plain(kind.value_type))
    if pa.types.is_struct(kind):
        return pa.struct(map(_plain_field, kind))
    if kind in (pa.string(), pa.string_view()):
        return pa.large_string()
    return pa.large_binary() if kind in (pa.binary(), pa.binary_view()) else kind
