"""Signs that a column of a table of outcomes is not what the regression takes it for."""

import re

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from ..data import Panel
from ..data.messages.remedies import remedy
from ..data.outcomes.follow_up import LEAST_SUBJECTS, RARE
from ..data.table import tidy

MOST_CODES = 50
#: A column repeats another if it agrees with it to this degree.
NEARLY_ALL = 0.98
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


def circular_event(panel: Panel, name: str, values: Float[np.ndarray, " N"]) -> list[str]:
    """A caution if a column holds the times or the causes of a joint fit's own event."""
    if (event := panel.schema.event) is None or panel.fates is None:
        return []
    both = panel.fates.known & ~np.isnan(values)
    own, (_, end, cause) = values[both], panel.fates.take(both)
    same = tidy(name) in map(tidy, (*event.time, event.status))
    if not same and len(own) >= LEAST_SUBJECTS and np.ptp(own):
        timed = np.ptp(end) and scipy.stats.spearmanr(own, end).statistic > NEARLY_ALL
        decided = pd.crosstab(cause, own).max(axis=1).sum() > NEARLY_ALL * len(own)
        varied = np.unique(own, return_counts=True)[1].max() < NEARLY_ALL * len(own)
        same = bool(timed or (decided and varied))
    return [
        f"{name!r} belongs to the event that this joint fit models, which helped to form the "
        "clusters. So the comparison is circular, and its tests and intervals do not hold. See "
        "fit.event, or compare new subjects with fit.apply."
    ] * same


def circular(panel: Panel, name: str, values: Float[np.ndarray, " N"]) -> list[str]:
    """A caution if the clusters were made from a column, under its own name or another."""
    if of_event := circular_event(panel, name, values):
        return of_event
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
    from sklearn.isotonic import isotonic_regression

    steady = (isotonic_regression(sign * means, sample_weight=counts) for sign in (1, -1))
    error = min(fit(each[codes])[1] for each in steady)
    return scipy.stats.f.sf((error / least - 1) * df / extra, extra, df) < RARE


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
