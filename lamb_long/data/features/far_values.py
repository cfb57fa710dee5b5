"""The measurements that lie furthest from their subject's own trend, or from everyone's."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..panel.arrays import Panel
from .residuals import within_subjects

#: In robust standard deviations. A normal is this far out once in 500 million.
LEAST_DISTANCE = 6.0
N_SHOWN = 3
#: It takes so many values to say what is usual. Zeros are usual beyond this share of them.
LEAST_VALUES, MOST_ZEROS = 30, 0.1

#: Measurements by their position in the panel, and how far each is.
Far = tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]
NONE: Far = np.zeros(0, int), np.zeros(0)


def _from_own_trend(panel: Panel, index: int) -> Far:
    feature, span = panel.schema.features[index], panel.rows(index)
    exact = panel.side[span] == 0
    rows, value = span.start + np.flatnonzero(exact), panel.modelled(index)[exact]
    basis = feature.trend.basis(panel.time[rows])
    if not (within := within_subjects(panel.subject[rows], basis, panel.varying[rows])):
        return NONE
    size = np.abs(within.residuals(value))
    rows, value = rows[within.informative], value[within.informative]
    if not size.any():
        return NONE
    subject, spread = panel.subject[rows], 1.4826 * np.median(size[size > 0])
    if feature.volatile:
        spread = np.maximum(spread, 1.4826 * pd.Series(size).groupby(subject).transform("median"))
    distance = size / np.asarray(spread)
    # One far value drags its subject's other residuals along. With one visit to spare they
    # all tie, and the most unusual value is the likeliest culprit.
    far = np.flatnonzero(distance > LEAST_DISTANCE - 1e-3)
    unusual = np.abs(value[far] - np.median(value))
    order = far[np.lexsort((-unusual, -distance[far].round(3), subject[far]))]
    worst = order[np.diff(subject[order], prepend=-1) > 0]
    worst = worst[distance[worst] > LEAST_DISTANCE]
    return rows[worst], distance[worst]


def _stray_zeros(panel: Panel, index: int) -> Bool[np.ndarray, " n"]:
    """The zeros of a positive feature that otherwise stays well away from zero."""
    span = panel.rows(index)
    value = panel.value[span]
    zero = value == 0
    if value.min() != 0 or zero.mean() > MOST_ZEROS or (~zero).sum() < LEAST_VALUES:
        return np.zeros(len(value), bool)
    least, first, fifth, low, median, high = np.quantile(
        value[~zero], [0, 0.01, 0.05, 0.25, 0.5, 0.75]
    )
    # Above a detection limit the values begin abruptly. Without visits, zeros may be a group.
    abrupt = fifth - least < (high - low) / 2
    at_limit = panel.side[span][zero].any() and (abrupt or panel.schema.time is None)
    return zero & (first > median - first and not at_limit)


def _from_everyone(panel: Panel, index: int) -> Far:
    """A subject's trend hides a value if it has few visits, or several such values."""
    feature, span = panel.schema.features[index], panel.rows(index)
    exact, value = panel.side[span] == 0, panel.modelled(index)
    if exact.sum() < LEAST_VALUES:
        return NONE
    first, low, median, high, last = np.quantile(value[exact], [0.01, 0.25, 0.5, 0.75, 0.99])
    if low == high:
        return NONE
    zeros = np.zeros(len(value), bool)
    if feature.transform.kind != "clr" and (zeros := _stray_zeros(panel, index)).any():
        value = np.where(zeros, feature.transform(np.zeros(1)), value)
    distance = np.abs(value - median) / ((high - low) / 1.349)
    beyond = (value < first - (last - first)) | (value > last + (last - first))
    far = np.flatnonzero(zeros | (exact & beyond & (distance > LEAST_DISTANCE)))
    far = far[np.lexsort((-distance[far], ~zeros[far], panel.subject[span][far]))]
    worst = far[np.diff(panel.subject[span][far], prepend=-1) > 0]
    return span.start + worst, distance[worst]


def far_values(panel: Panel) -> pd.DataFrame:
    """The furthest value of each subject and feature, if it is far, with the worst first."""
    found, distances = [NONE[0]], [NONE[1]]
    for index, feature in enumerate(panel.schema.features):
        if not feature.entry.continuous:
            continue
        (own, by_trend), (rows, distance) = (
            _from_own_trend(panel, index),
            _from_everyone(panel, index),
        )
        both = np.isin(own, rows)
        kept = both | ~np.isin(panel.subject[own], panel.subject[rows])
        others = ~np.isin(rows, own)
        found += [own[kept], rows[others]]
        distances += [by_trend[kept], distance[others]]
    rows, names = np.concatenate(found), pd.Index([f.name for f in panel.schema.features])
    columns = {
        "feature": names[panel.feature[rows]],
        "subject": panel.ids[panel.subject[rows]],
        "time": panel.time[rows],
        "value": panel.value[rows],
        "distance": np.concatenate(distances),
    }
    table = pd.DataFrame(columns).sort_values("distance", ascending=False, ignore_index=True)
    table.attrs["timed"] = panel.schema.time is not None
    return table


def describe_far_values(table: pd.DataFrame, most: int = N_SHOWN) -> list[str]:
    """A sentence that names the worst, if there are any."""
    if table.empty:
        return []
    worst = "; ".join(
        f"{row.feature!r} = {row.value:.6g} for subject {row.subject}"
        + f" at time {row.time:.6g}" * table.attrs["timed"]
        for row in table.head(most).itertuples()
    )
    count = f"{len(table):,} values are" if len(table) > 1 else "1 value is"
    return [
        f"{count} far from the subject's other ones, or from everyone's"
        f"{'. The worst' * (len(table) > most)}: {worst}."
    ]
