"""How features map to the kernels' groups, and the groups' arrays to flat, named rows.

Saved fits hold the flat rows, which run feature by feature, so they do not depend on grouping.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ..data.panel.schema import Feature, Schema
from ..families import Entry
from ..kernels.model import families
from ..kernels.model.families import Family


class GroupLayout(NamedTuple):
    """A group's features, and the flat row of each entry of its arrays."""

    family: Family
    features: Int[np.ndarray, " R"]
    effects: Int[np.ndarray, "q R"]
    predictors: Int[np.ndarray, "M R"]
    parameters: Int[np.ndarray, "P R"]


def kernel_class(entry: Entry) -> type[Family]:
    """The class that an entry names. The registry cannot import it, as that would load JAX."""
    return getattr(families, entry.kernel)


def family_of(feature: Feature, cross_sectional: bool = False) -> Family:
    """The likelihood of a feature. Being cross-sectional changes only its prior."""
    variant = (feature.censored, feature.volatile, feature.censored and cross_sectional)
    return kernel_class(feature.entry)(len(feature.levels), *variant)


def predictor_names(feature: Feature) -> list[str]:
    """Unordered levels each have a predictor, but for the first. Other features have one."""
    if feature.entry.values == "unordered":
        return [f"{feature.name}={level}" for level in feature.levels[1:]]
    return [feature.name]


def effect_terms(feature: Feature) -> tuple[str, ...]:
    """The random effects of one of a feature's predictors."""
    return feature.trend.names + ("volatility",) * feature.volatile


def effect_table(schema: Schema) -> pd.DataFrame:
    """The feature, predictor and term of every flat random-effect row."""
    rows = [
        (feature.name, predictor, term)
        for feature in schema.features
        for predictor in predictor_names(feature)
        for term in effect_terms(feature)
    ]
    index = pd.Index([f"{predictor}: {term}" for _, predictor, term in rows], name="effect")
    return pd.DataFrame(rows, index=index, columns=["feature", "predictor", "term"])


def lay_out(schema: Schema) -> tuple[GroupLayout, ...]:
    """Group the features by family and number of random effects."""
    members: dict[tuple[str, int, int, bool, bool], list[int]] = {}
    sizes = []
    for index, feature in enumerate(schema.features):
        family, width = family_of(feature), len(effect_terms(feature))
        key = (feature.family, len(feature.levels), width, feature.censored, feature.volatile)
        members.setdefault(key, []).append(index)
        sizes.append((family.n_predictors * width, family.n_predictors, family.n_parameters))
    starts = np.cumsum(sizes, axis=0) - sizes
    return tuple(
        GroupLayout(
            family_of(schema.features[chosen[0]], schema.time is None),
            np.array(chosen),
            *(starts[chosen, k] + np.arange(n)[:, None] for k, n in enumerate(sizes[chosen[0]])),
        )
        for _, chosen in sorted(members.items())
    )


def flatten(
    arrays: Sequence[np.ndarray | Array],
    rows: Sequence[Int[np.ndarray, "k R"]],
    axis: int = 0,
) -> Float[np.ndarray, "..."]:
    """Merge axes (k, R) of each group's array, which start at ``axis``, into the flat rows."""
    shape = arrays[0].shape
    n_rows = sum(index.size for index in rows)
    flat = np.empty((*shape[:axis], n_rows, *shape[axis + 2 :]), arrays[0].dtype)
    for array, index in zip(arrays, rows, strict=True):
        flat[(slice(None),) * axis + (index,)] = array
    return flat
