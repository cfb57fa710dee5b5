"""Signs that a column of a table of outcomes is not what the regression takes it for."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import stats
from sklearn.isotonic import isotonic_regression

from ..data import Panel
from ..data.messages.phrases import quoted
from ..data.messages.remedies import remedy
from ..data.parsing.cells import Cells
from ..data.parsing.levels import words_in
from ..data.table import tidy

#: A caution that rests on a test needs a p-value under this.
RARE = 1e-3
MOST_CODES, LEAST_SUBJECTS = 50, 10
_PLACES = re.compile(
    r"(.*[^a-z])?(site|cent(er|re)|clinic|hospital|batch|plate|region|country|race|ethnicity|arm)"
    r"[^a-z]?(id|no|num|number|code)?"
)


def _shares_found(panel: Panel, values: Float[np.ndarray, " N"]) -> Float[np.ndarray, " features"]:
    """For each feature, the share of its subjects whose value is one of their measurements."""
    own, count = values[panel.subject], len(panel.schema.features)
    cells = panel.feature.astype(np.int64) * len(values) + panel.subject
    same, seen = (
        np.bincount(pd.unique(cells[which]) // len(values), minlength=count)
        for which in (np.isclose(own, panel.value, rtol=1e-6, atol=0), ~np.isnan(own))
    )
    return np.where(seen >= LEAST_SUBJECTS, same / np.maximum(seen, 1), 0)


def circular(panel: Panel, name: str, values: Float[np.ndarray, " N"]) -> list[str]:
    """A caution if the clusters were made from a column, under its own name or another."""
    names, what = [tidy(feature.name) for feature in panel.schema.features], "is a feature"
    if tidy(name) not in names:
        found = _shares_found(panel, values) >= 0.9
        if found.any():  # Few different values are found in anyone's measurements.
            alike = np.array([each.casefold() in tidy(name).casefold() for each in names])
            varied = len(np.unique(values[~np.isnan(values)])) > LEAST_SUBJECTS
            found &= alike | (varied & (_shares_found(panel, np.roll(values, 1)) < 0.5))
        if not found.any():
            return []
        what = f"repeats measurements of {names[found.argmax()]!r}, a feature"
    return [
        f"{name!r} {what} of the fit, so it is related to the clusters by construction, and the "
        "comparison is circular."
    ]


def _zigzags(x: Float[np.ndarray, " n"], y: np.ndarray, labels: Int[np.ndarray, " n"]) -> bool:
    """Whether, beside the labels, a mean for each value fits better than any rise or fall."""
    _, codes, counts = np.unique(x, return_inverse=True, return_counts=True)
    fixed = np.eye(labels.max() + 1)[labels]

    def fit(columns: np.ndarray) -> tuple[np.ndarray, float, int]:
        line, _, rank, _ = np.linalg.lstsq(design := np.c_[columns, fixed], y)
        return line[: len(counts)], ((y - design @ line) ** 2).sum() + 1e-9, len(y) - rank

    (means, least, df), extra = fit(np.eye(len(counts))[codes]), len(counts) - 2
    if min(df, extra) < 1:
        return False
    steady = (isotonic_regression(sign * means, sample_weight=counts) for sign in (1, -1))
    error = min(fit(each[codes])[1] for each in steady)
    return stats.f.sf((error / least - 1) * df / extra, extra, df) < RARE


def doubt_slope(
    name: str,
    values: Float[np.ndarray, " n"],
    labels: Int[np.ndarray, " n"],
    response: Float[np.ndarray, " n"] | None,
) -> list[str]:
    """A caution if a covariate's whole numbers may be codes, by its name or by how it acts."""
    distinct = np.unique(values)
    if not 2 < len(distinct) <= min(MOST_CODES, len(values) / 3) or (distinct % 1).any():
        return []
    if response is None:  # Each cluster's odds against the first are the response.
        pairs = (np.isin(labels, (labels.min(), k)) for k in np.unique(labels)[1:])
        cases = [
            (values[own], 1.0 * (labels[own] > labels.min()), 0 * labels[own]) for own in pairs
        ]
    else:
        cases = [(values, response / (response.std() or 1), labels)]
    if _PLACES.fullmatch(tidy(name).casefold()):
        reason = "its name suggests categories"
    elif len(distinct) <= len(values) / 10 and any(_zigzags(*case) for case in cases):
        reason = "their effect goes up and down"
    else:
        return []
    option = remedy("levels", {name: [int(x) for x in distinct]})
    return [
        f"The {len(distinct)} whole numbers of {name!r} are taken for amounts with one slope, but "
        f"{reason}. If they are codes, give {option}."
    ]


def doubt_spellings(cells: Cells) -> list[str]:
    """A caution for levels that differ only by stray punctuation, as "current." and "current"."""
    spellings: dict[str, dict[str, str]] = {}
    for word in words_in(cells):
        bare = re.sub(r"(?<=[^\W\d])[ _-]+(?=[^\W\d])", "", word.casefold().rstrip(" .,;:!?'\""))
        spellings.setdefault(bare.lstrip(" ,;:'\""), {})[word.casefold()] = word
    notes = []
    for words in (list(found.values()) for found in spellings.values() if len(found) > 1):
        rarest = min((np.flatnonzero(cells.codes == cells.words.index(w)) for w in words), key=len)
        rows = cells.take(rarest).rows
        assert rows is not None
        notes.append(
            f"{cells.label} has {quoted(words)}, which are taken for different levels. If they are "
            f"one, correct {cells.table.where(rows)}."
        )
    return notes


def doubt_overlap(
    panel: Panel, times: Float[np.ndarray, " N"], used: Bool[np.ndarray, " N"]
) -> list[str]:
    """A caution if those who were followed for longer were measured until later, in any units."""
    last, times = last_measured(panel)[used], times[used]
    if len(last) < LEAST_SUBJECTS or not np.ptp(last) or not np.ptp(times):
        return []
    if not stats.spearmanr(last, times, alternative="greater").pvalue < RARE:
        return []
    return [
        "Follow-up overlaps the measurements: those who were followed for longer were measured "
        f"until later, up to {panel.schema.time} = {last.max():.4g}. So the clusters have seen "
        "part of the survival that they are to explain. Fit only the measurements up to some time, "
        "and give that time as start= (--start)."
    ]


def last_measured(panel: Panel) -> Float[np.ndarray, " N"]:
    """The time of each subject's last measurement."""
    last = np.full(len(panel.ids), panel.time.min())
    np.maximum.at(last, panel.subject, panel.time)
    return last
