"""The share of each assay's variance that each factor accounts for."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...data import Schema
from .subjects import Sample


def assays(schema: Schema) -> list[str]:
    """The assay of each feature. In a fit of one table, all are of one."""
    return [feature.assay or "all" for feature in schema.features]


def variance_explained(sample: Sample, loadings: Float[np.ndarray, "effects d"]) -> pd.DataFrame:
    """Factors by assays. Every feature counts alike, and its noise is part of its variance."""
    schema, d = sample.panel.schema, loadings.shape[1]
    explained, total = np.zeros((len(schema.features), d)), np.zeros((len(schema.features), 1))
    for fitted in sample.batches:
        explained[fitted.features] += (loadings[fitted.effects] ** 2).sum(1)
        total[fitted.features, 0] += fitted.variance(loadings)
    index, columns = pd.Index(assays(schema), name="assay"), pd.RangeIndex(1, d + 1, name="factor")
    return pd.DataFrame(explained / total, index, columns).groupby("assay", sort=False).mean().T
