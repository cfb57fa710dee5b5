"""The ranges of a fit's times, features and covariates, which new subjects are compared with."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

if TYPE_CHECKING:
    from .arrays import Panel

#: Quantiles come from about this many evenly spaced values.
MOST_VALUES = 20_000
#: A covariate holds codes if it has two values, or so few whole ones with so many subjects each.
MOST_CODES, LEAST_SUBJECTS_A_CODE = 12, 5


class Values(NamedTuple):
    """Some numbers, and whose each is."""

    subject: Int[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]


class Range(NamedTuple):
    """The ends of some values without their stray ones, their median, and how many had any."""

    low: float
    median: float
    high: float
    n_subjects: int

    @classmethod
    def of(cls, values: Values) -> "Range | None":
        """None if there are no values."""
        subject, value = values
        if not len(value):
            return None
        some = np.sort(value[:: -(-len(value) // MOST_VALUES)])
        first, median, last = some[[len(some) // 100, len(some) // 2, -1 - len(some) // 100]]
        kept = value[(value >= 2 * first - last) & (value <= 2 * last - first)]
        count = int(np.count_nonzero(np.bincount(subject)))
        return cls(float(kept.min()), float(median), float(kept.max()), count)


def amounts(panel: "Panel") -> Iterator[tuple[str, Values]]:
    """Each numeric feature's values or rates, but for zeros, which are the same in any unit."""
    for index, feature in enumerate(panel.schema.features):
        if not feature.entry.has_levels and feature.transform.kind != "clr":
            rows = panel.rows(index)
            value = panel.value[rows] / panel.size[rows]
            yield feature.name, Values(panel.subject[rows][value != 0], value[value != 0])


def intervals(panel: "Panel") -> Values:
    """Each subject's mean time between visits, in the feature that was measured most."""
    rows = panel.rows(int(panel.counts.argmax()))
    subject, step = panel.subject[rows], np.diff(panel.time[rows])
    later = (np.diff(subject) == 0) & (step > 0)
    who, position, counts = np.unique(subject[1:][later], return_inverse=True, return_counts=True)
    return Values(who, np.bincount(position, step[later]) / counts)


def numeric_covariates(panel: "Panel") -> Iterator[tuple[str, Values]]:
    """Those that are not levels, as they were written. Gaps that took the mean are left out."""
    schema = panel.schema
    numeric = {covariate.name for covariate in schema.covariates if not covariate.levels}
    for k, term in enumerate(schema.baseline + schema.varying):
        if term.name not in numeric:
            continue
        if k < len(schema.baseline):
            subject, scaled = np.arange(len(panel.ids)), panel.baseline[:, k]
        else:
            used = np.repeat([term.name in f.terms for f in schema.features], panel.counts)
            subject, scaled = panel.subject[used], panel.varying[used, k - len(schema.baseline)]
        raw = np.round(scaled * term.scale + term.center, 8 - int(np.log10(term.scale))) + 0.0
        given = (np.abs(scaled) > 1e-9) | (raw % 1 == 0)
        yield term.name, Values(subject[given], raw[given])


def _codes(values: Values) -> tuple[float, ...]:
    codes = np.unique(values.value)
    if len(codes) > MOST_CODES or (len(codes) > 2 and (codes % 1).any()):
        return ()
    least = min((len(np.unique(values.subject[values.value == code])) for code in codes), default=0)
    return (
        tuple(codes.tolist()) if least >= (LEAST_SUBJECTS_A_CODE if len(codes) > 2 else 2) else ()
    )


class Totals(NamedTuple):
    """The least, median and greatest sum of a sample's parts, and whether those are counts."""

    low: float
    median: float
    high: float
    counts: bool


def _totals(panel: "Panel") -> Totals | None:
    features = panel.schema.features
    parts = [panel.rows(k) for k, f in enumerate(features) if f.transform.kind == "clr"]
    if not parts or parts[0].start == parts[0].stop:
        return None
    # The parts of one sample share its geometric mean.
    sums = sum(panel.value[rows][np.argsort(panel.size[rows], kind="stable")] for rows in parts)
    low, median, high = np.quantile(sums, [0, 0.5, 1]).tolist()
    return Totals(low, median, high, not any((panel.value[rows] % 1).any() for rows in parts))


@dataclass(frozen=True)
class Ranges:
    """What a panel's numbers were like. It follows from the panel, and so is never saved."""

    time: tuple[float, float]
    interval: Range | None
    features: dict[str, Range | None]
    covariates: dict[str, Range | None]
    codes: dict[str, tuple[float, ...]]
    totals: Totals | None

    @classmethod
    def of(cls, panel: "Panel") -> "Ranges":
        """Those of the panel that is fitted."""
        covariates = dict(numeric_covariates(panel))
        return cls(
            (float(panel.time.min()), float(panel.time.max())),
            Range.of(intervals(panel)),
            {name: Range.of(values) for name, values in amounts(panel)},
            {name: Range.of(values) for name, values in covariates.items()},
            {name: _codes(values) for name, values in covariates.items()},
            _totals(panel),
        )
