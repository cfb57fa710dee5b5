"""New subjects whose times, features or covariates are not in the fit's units or codes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..messages.phrases import counted, listing, quoted
from ..panel.arrays import Panel
from ..panel.ranges import Range, Ranges, Values, amounts, intervals, numeric_covariates
from ..parsing.cells import number_text
from .audit import Audit, Finding

#: At least this share of the new subjects, or of their times, must lie outside the fit's range.
LEAST_SHARE = 0.1
#: The chance of a warning about features, or covariates, if the new subjects are like the fit's.
P_VALUE = 1e-4
#: However few the subjects, they are far if they lie this many widths of the range outside it.
FAR_WIDTHS = 2.0
#: A range of fewer subjects says too little about single new ones.
LEAST_SUBJECTS = 10
#: Visits must be this many times closer than the fit's. The nearest units are weeks and months.
LEAST_TIME_RATIO = 3.0


def departures(audit: Audit) -> Iterator[Finding]:
    """Warn of new data that lie outside what was fitted, as other units or codes do."""
    panel, fitted = audit.panel, audit.panel.schema.ranges
    if not audit.roles.fitted or fitted is None:
        return
    if panel.schema.time is not None:
        yield from _times(panel, fitted)
    covariates = {}
    for name, values in numeric_covariates(panel):
        if not (codes := fitted.codes[name]):
            covariates[name] = values
        elif (unseen := ~np.isin(values.value, codes)).any():
            new, who = np.unique(values.value[unseen]), panel.ids[np.unique(values.subject[unseen])]
            yield Finding(
                f"Covariate {name!r} has a code that the fit has not seen "
                f"({listing([*map(number_text, new)])}) for {counted(len(who), 'subject')} "
                f"({quoted(who)}). It is used as a number, though the fit had only "
                f"{listing([*map(number_text, codes)], 12)}. Code the column as in the fit."
            )
    for kind, columns, ranges in (
        ("features", dict(amounts(panel)), fitted.features),
        ("covariates", covariates, fitted.covariates),
    ):
        found = [
            f"{name!r} ({_described(Range.of(values))}; in the fit {_described(ranges[name])})"
            for name, values in columns.items()
            if _side(values, ranges[name], len(columns))
        ]
        if found:
            yield Finding(
                f"In these {kind}, the new subjects lie outside the fit's range: {listing(found)}. "
                "If they are in other units, convert them to the fit's: the results take "
                "them as they are."
            )


def _described(span: Range | None) -> str:
    assert span is not None
    if span.low == span.high:
        return f"{span.low:.4g}"
    return f"{span.low:.4g} to {span.high:.4g}, median {span.median:.4g}"


def _side(values: Values, fitted: Range | None, n_tests: int) -> int:
    """-1 if subjects lie below the range, in numbers or at a distance beyond chance; 1 if above."""
    if fitted is None or ((values.value >= fitted.low) & (values.value <= fitted.high)).all():
        return 0
    own = pd.Series(values.value).groupby(values.subject).median().to_numpy()
    low, _, high, n_fitted = fitted
    for side, beyond in ((-1, own < low), (1, own > high)):
        # The chance that the most extreme of all subjects, fitted and new, are all new ones.
        left = len(own) - np.arange(beyond.sum())
        chance = np.prod(left / (left + n_fitted))
        if len(left) >= LEAST_SHARE * len(own) and chance < P_VALUE / n_tests:
            return side
    if n_fitted < LEAST_SUBJECTS or low == high:
        return 0
    # A unit is a factor. Positive values have a long upper tail, so it takes more to be far in it.
    if low > 0 and own.min() > 0:
        low, high, own = np.log(low), np.log(high), np.log(own)
        margin = max((high - low) * FAR_WIDTHS / 2, np.log(2))
    else:
        margin = (high - low) * FAR_WIDTHS
    margin *= 1 + np.log10(n_tests) * (LEAST_SUBJECTS / n_fitted + 0.5 / len(own))
    return int(own.min() > high + margin) - int(own.max() < low - margin)


def _times(panel: Panel, fitted: Ranges) -> Iterator[Finding]:
    (first, last), time = fitted.time, panel.time
    told = (
        f"The times in {panel.schema.time!r} run from {time.min():.6g} to {time.max():.6g}, and "
        f"the fit's from {first:.6g} to {last:.6g}."
    )
    advice = "If they are in another unit or from another origin, convert them to the fit's."
    if (np.abs(time - (first + last) / 2) > last - first).mean() >= LEAST_SHARE:
        yield Finding(f"{told} {advice} If not, the results rest on trends far beyond the data.")
    elif fitted.interval is not None and len((steps := intervals(panel)).value):
        usual, step = fitted.interval.median, np.median(steps.value)
        # A smaller number of a larger unit stays within the range, but crowds the visits.
        if LEAST_TIME_RATIO * step < usual and (
            _side(steps, fitted.interval, 1) < 0 or LEAST_TIME_RATIO * step < fitted.interval.low
        ):
            yield Finding(
                f"{told} Visits are typically {step:.3g} apart, and the fit's {usual:.3g}. {advice}"
            )
