"""Name the assay in a table of features."""

import pandas as pd

from ..data import Schema


def with_assay(table: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The table with a last column ``assay``, if the fit has several."""
    if not schema.assays:
        return table
    assay = {feature.name: feature.assay for feature in schema.features}
    names = table.get("feature", table.index)
    return table.assign(assay=[assay[name] for name in names])
