"""The markers that best tell the clusters apart, and each subject's own value of them.

A subject's value comes from its measurements alone. What the model fits is drawn towards the
subject's cluster, and would make the clusters look sharper than they are.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ...data import Panel
from .markers import TERMS, Markers, term_weights
from .newton import Rows

#: A marker counts as clear up to this false sign rate.
CLEAR = 0.05
#: So much precision steadies the trend of a subject whose times lie close together.
RIDGE = 0.5
KEYS = ["feature", "category", "term"]


def leading_markers(markers: Markers, most: int, features: Sequence[str] | None) -> pd.DataFrame:
    """Rows by ``KEYS``, and columns of ``effect`` and ``clear`` by cluster.

    The clusters choose their strongest in turn. A named feature has its level and its clear terms.
    Rows are grouped by the cluster in which they are highest.
    """
    clear = markers.posterior.false_sign_rate <= CLEAR
    rows = markers.rows.assign(effect=markers.posterior.mean, clear=clear)
    if features is None:
        ranked = rows[clear] if clear.any() else rows
        ranked = ranked.sort_values("effect", key=abs, ascending=False, kind="stable")
        turns = ranked.groupby("cluster").cumcount().to_numpy()
        chosen = ranked.iloc[turns.argsort(kind="stable")][KEYS].drop_duplicates().head(most)
    else:
        wanted = rows["feature"].isin(features) & (clear | (rows["term"] == TERMS[0]))
        chosen = rows.loc[wanted, KEYS].drop_duplicates()
    table = rows.merge(chosen).set_index([*KEYS, "cluster"])[["effect", "clear"]].unstack()
    effects = table["effect"].to_numpy()
    return table.iloc[np.lexsort([-np.abs(effects).max(1), effects.argmax(1)])]


def _working_values(panel: Panel, position: int, category: str) -> Rows:
    """Measurements on about the scale of the model's predictor."""
    feature, value = panel.schema.features[position], panel.modelled(position)
    size = panel.size[panel.rows(position)]
    if category:
        return (value == feature.levels.index(category)).astype(float)
    if feature.entry.continuous or feature.levels:
        return value
    if feature.entry.size == "exposure":
        return np.log(value / size + 0.5 / np.median(size))
    return value / size


def own_values(panel: Panel, position: int, category: str, term: str) -> Float[np.ndarray, " N"]:
    """Each subject's term in sds of all subjects', at equal covariates. NaN if it cannot show."""
    feature, rows, n = panel.schema.features[position], panel.rows(position), len(panel.ids)
    subject: Int[np.ndarray, " n"] = panel.subject[rows]
    basis, value = feature.trend.basis(panel.time[rows]), _working_values(panel, position, category)
    shared = np.hstack([basis, panel.baseline[subject], panel.varying[rows]])
    left = value - shared @ np.linalg.lstsq(shared, value, rcond=None)[0]
    b, counts = basis.shape[1], np.bincount(subject, minlength=n)
    gram, sums = np.tile(np.diag([1e-9] + [RIDGE] * (b - 1)), (n, 1, 1)), np.zeros((n, b))
    np.add.at(gram, subject, basis[:, :, None] * basis[:, None])
    np.add.at(sums, subject, basis * left[:, None])
    trends = np.linalg.solve(gram, sums[..., None])[..., 0]
    if term == "volatility":
        squares = np.bincount(subject, (left - (basis * trends[subject]).sum(1)) ** 2, n)
        own, least = np.log(squares / (counts - 1).clip(1) + 0.01 * left.var() + 1e-300), 3
    else:
        own = trends @ term_weights(feature, panel.time[rows])[term]
        least = min(TERMS.index(term) + 1, 3)
    if not (known := counts >= least).any():
        return np.full(n, np.nan)
    return np.where(known, (own - own[known].mean()) / (own[known].std() or 1), np.nan)
