"""The measurements that lie furthest from their subject's own trend."""

import numpy as np
import pandas as pd

from ..panel.arrays import Panel
from .residuals import within_subjects

#: In robust standard deviations. A normal is this far out once in 500 million.
LEAST_DISTANCE = 6.0
N_SHOWN = 3


def far_values(panel: Panel) -> pd.DataFrame:
    """The furthest value of each subject and feature, if it is far, with the worst first."""
    found, distances = [np.zeros(0, int)], [np.zeros(0)]
    for index, feature in enumerate(panel.schema.features):
        if not feature.entry.continuous:
            continue
        span = panel.rows(index)
        exact = panel.side[span] == 0
        rows, value = span.start + np.flatnonzero(exact), panel.modelled(index)[exact]
        basis = feature.trend.basis(panel.time[rows])
        if not (within := within_subjects(panel.subject[rows], basis, panel.varying[rows])):
            continue
        size = np.abs(within.residuals(value))
        rows, value = rows[within.informative], value[within.informative]
        if not size.any():
            continue
        subject, spread = panel.subject[rows], 1.4826 * np.median(size[size > 0])
        if feature.volatile:
            spread = np.maximum(
                spread, 1.4826 * pd.Series(size).groupby(subject).transform("median")
            )
        distance = size / np.asarray(spread)
        # One far value drags its subject's other residuals along. With one visit to spare they
        # all tie, and the most unusual value is the likeliest culprit.
        far = np.flatnonzero(distance > LEAST_DISTANCE - 1e-3)
        unusual = np.abs(value[far] - np.median(value))
        order = far[np.lexsort((-unusual, -distance[far].round(3), subject[far]))]
        worst = order[np.diff(subject[order], prepend=-1) > 0]
        worst = worst[distance[worst] > LEAST_DISTANCE]
        found.append(rows[worst])
        distances.append(distance[worst])
    rows, names = np.concatenate(found), pd.Index([f.name for f in panel.schema.features])
    columns = {
        "feature": names[panel.feature[rows]],
        "subject": panel.ids[panel.subject[rows]],
        "time": panel.time[rows],
        "value": panel.value[rows],
        "distance": np.concatenate(distances),
    }
    return pd.DataFrame(columns).sort_values("distance", ascending=False, ignore_index=True)


def describe_far_values(table: pd.DataFrame, most: int = N_SHOWN) -> list[str]:
    """A sentence that names the worst, if there are any."""
    if table.empty:
        return []
    worst = "; ".join(
        f"{row.feature!r} = {row.value:.6g} for subject {row.subject} at time {row.time:.6g}"
        for row in table.head(most).itertuples()
    )
    count = f"{len(table):,} values are" if len(table) > 1 else "1 value is"
    return [
        f"{count} far from the subject's other ones{'. The worst' * (len(table) > most)}: {worst}."
    ]
