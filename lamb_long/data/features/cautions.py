"""Notice data that can be fitted, but may not mean what the user thinks.

Clusters make a feature's values skewed or heavy-tailed too, so the family checks look at noise
within subjects: how far each measurement lies from the line through its two neighbours.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..messages.phrases import listing, quoted
from ..panel.arrays import Panel
from ..panel.schema import Clock
from ..parsing.ids import id_key
from .requests import Request

_MIN_VALUES, _SMALL_COUNT = 30, 5
_MISSING_CODES = (-9999, -999, -99, -9, 99, 999, 9999)
_SERIAL_DATES = (29221, 54789)  # 1980 to 2050, in a spreadsheet's count of days.
_EPOCH_SECONDS = (6e8, 3e9)  # About 1980 to 2050, counted from 1960 as by SAS, or from 1970.
_ADVICE = {
    "rare": "a level that occurs once in {} (correct it, or merge it with another)",
    "counts": "counts in {} (use the family 'poisson' or 'negative_binomial')",
    "skew": "strong skew in {} (use the transform 'log')",
    "tails": "heavy tails in {} (use the family 'student_t')",
    "overdispersion": "overdispersion in {} (use the family 'negative_binomial')",
    "fixed": "no change within any subject in {} (leave out, or use as a covariate)",
}


def cautions(panel: Panel, asked: Mapping[str, Request]) -> tuple[str, ...]:
    """Doubts about ids, times and families."""
    return similar_ids(panel.ids) + _doubtful_times(panel) + _unsuitable_families(panel, asked)


def similar_ids(ids: pd.Index) -> tuple[str, ...]:
    """A warning if ids differ only in case, spacing or leading zeros."""
    if ids.dtype.kind != "O":
        return ()
    groups: dict[str, list[object]] = {}
    for value in ids.tolist():
        groups.setdefault(id_key(value).casefold().lstrip("0").removesuffix(".0"), []).append(value)
    similar = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    if not similar:
        return ()
    return (
        f"Ids that look alike are different subjects: {listing(similar, 3)}. If they are the "
        "same, write them in one way.",
    )


def _doubtful_times(panel: Panel) -> tuple[str, ...]:
    clock, kinds = panel.schema.clock, {feature.trend.kind for feature in panel.schema.features}
    if clock.kind == "date" and clock.origin == "first_visit" and "seasonal" in kinds:
        return (
            "Seasons count from each subject's first visit. For calendar seasons, give a date "
            "such as time_origin='2020-01-01' (--time-origin 2020-01-01).",
        )
    low, high = _SERIAL_DATES
    if clock == Clock() and low <= panel.time.min() and panel.time.max() <= high:
        return (
            f"The times ({panel.time.min():g} to {panel.time.max():g}) look like a spreadsheet's "
            "date numbers, and are used as they are. To count days from each subject's first "
            "visit, give time_origin='first_visit' (--time-origin first_visit).",
        )
    if (
        clock == Clock()
        and _EPOCH_SECONDS[0] <= panel.time.min() <= panel.time.max() <= _EPOCH_SECONDS[1]
    ):
        return (
            f"The times ({panel.time.min():.10g} to {panel.time.max():.10g}) look like dates in "
            "seconds, and are used as they are. To count seconds from each subject's first visit, "
            "give time_origin='first_visit' (--time-origin first_visit).",
        )
    return ()


def _unsuitable_families(panel: Panel, asked: Mapping[str, Request]) -> tuple[str, ...]:
    """One note on all doubtful features, or none."""
    found: dict[str, list[str]] = {}
    for index, feature in enumerate(panel.schema.features):
        if problem := _problem(panel, index, asked[feature.name]):
            found.setdefault(problem, []).append(feature.name)
    if not found:
        return ()
    parts = [_ADVICE[problem].format(quoted(names)) for problem, names in found.items()]
    return (f"These can create false clusters: {'; '.join(parts)}.",)


def _problem(panel: Panel, index: int, request: Request) -> str | None:
    feature, rows = panel.schema.features[index], panel.rows(index)
    entry, value, size = feature.entry, panel.value[rows], panel.size[rows]
    repeat = np.diff(panel.subject[rows]) == 0
    if repeat.sum() >= 10 and not np.diff(value)[repeat].any():
        return "fixed"
    if entry.values == "unordered":
        return "rare" if np.bincount(value.astype(int)).min() == 1 else None
    if missing_codes(value):  # It has a warning of its own, and would pass for skew.
        return None
    if len(value) < _MIN_VALUES or feature.transform.kind == "clr":
        return None
    skew = _moment(value, 3)
    whole = value.min() >= 0 and (value == np.round(value)).all()
    # An intensity that was not detected is 0 too, but its other values lie far from that.
    small = value.min() <= 1 and value[value > 0].min(initial=np.inf) <= _SMALL_COUNT
    if entry.continuous and whole and not request.family and small and skew > 0.5:
        return "counts"
    # Skew and tails are left for the user only if the data were not allowed to decide.
    treated = feature.transform.kind != "none" or feature.censored or feature.volatile
    if entry.caution is None or (entry.continuous and request.transform == "auto") or treated:
        return None
    time = panel.time[rows]
    middle = np.flatnonzero(repeat[1:] & repeat[:-1]) + 1
    triple = middle + np.array([[-1], [0], [1]])
    span = time[middle + 1] - time[middle - 1]
    share = np.divide(
        time[middle] - time[middle - 1], span, np.full(len(span), 0.5), where=span > 0
    )
    weights = np.array([share - 1, np.ones_like(share), -share])
    residual = (weights * (value / size)[triple]).sum(0)
    enough = len(middle) >= _MIN_VALUES

    if entry.caution == "overdispersion":
        variance = (weights**2 * (value / size**2)[triple]).sum(0)
        informative = variance > 0
        if informative.sum() < _MIN_VALUES:
            return None
        ratio = residual[informative] ** 2 / variance[informative]
        # Under the model the ratios are roughly χ²(1), whose median is 0.455.
        limit = 0.455 * (2 + 10 / np.sqrt(len(ratio)))
        return "overdispersion" if np.median(ratio) > limit else None

    noise = residual / np.sqrt((weights**2).sum(0))
    heavy = enough and _moment(noise, 4) > 6 + 10 * np.sqrt(24 / len(noise))
    if (
        skew > 2
        and value.min() >= 0
        and value.max() > 5 * np.median(value)
        and (heavy or not enough)
    ):
        return "skew"
    return "tails" if heavy else None


def missing_codes(value: Float[np.ndarray, " n"]) -> list[float]:
    """The extremes that are customary codes, and further from the others than their range."""
    found = []
    for extreme in {value.min(), value.max()}.intersection(_MISSING_CODES):
        others = value[value != extreme]
        if len(others) >= 10 and np.abs(others - extreme).min() > np.ptp(others):
            found.append(extreme)
    return found


def _moment(values: Float[np.ndarray, " n"], order: int) -> float:
    """Skewness (3) or kurtosis (4)."""
    spread = values.std()
    if spread == 0:
        return 0.0
    scores = (values - values.mean()) / spread
    squares = scores * scores
    return float(np.mean(squares * (scores if order == 3 else squares)))
