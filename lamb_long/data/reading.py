"""Open whatever the user passed as a table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .table import Table


def read_tables(
    data: Any, subjects: Any, options: Mapping[str, Any] | None, id: str | None
) -> tuple[Table, Table | None]:
    """Read the main table and the table of subjects."""

    def read(item: Any) -> Table:
        if isinstance(item, pd.DataFrame):
            return Table(item)
        if hasattr(item, "to_pandas"):
            return Table(item.to_pandas())
        return Table(pd.read_csv(item, dtype=str, **(options or {})), untyped=True)

    return read(data), None if subjects is None else read(subjects)
