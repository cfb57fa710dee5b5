"""Whether the clusters follow how the subjects were measured, or a column that was not used.

True clusters shift totals and zeros too. But they raise some features and lower others, where
depth or loading moves nearly all of them the same way.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from ..data import Panel
from ..data.messages.phrases import percent
from ..data.messages.remedies import for_assay, remedy
from ..data.panel.arrays import Unused
from ..data.panel.event import Fates
from ..data.panel.ranges import numeric_covariates
from ..data.panel.schema import TOTAL, qualified
from ..data.parsing.values import MAX_LEVELS

#: The clusters follow a quantity if they explain this share of its variance, beyond chance.
LEAST_EXPLAINED, P_VALUE = 0.5, 1e-4
#: Clusters, and groups in a column, count from this size.
LEAST_MEMBERS = 3
#: Totals and visits differ from this ratio, and shares of zeros or gaps from this difference.
LEAST_RATIO, LEAST_DIFFERENCE = 1.5, 0.1
#: Of so many features or more, this share must move the same way.
LEAST_FEATURES, LEAST_TOGETHER = 10, 0.9
#: So many features hardly move together for any other reason, so the ratio does not matter.
MANY_FEATURES = 50
#: A large cohort is judged by a random sample, of subjects x features up to this.
MOST_CELLS, LEAST_SUBJECTS, MOST_SUBJECTS = 1_000_000, 500, 5000
MOST_COLUMNS_TOLD = 3

Labels = Int[np.ndarray, " N"]


class _Contrast(NamedTuple):
    """The members of the clusters that are lowest and highest in a quantity, and their medians."""

    correlation: float
    clusters: tuple[int, int]
    members: Bool[np.ndarray, "2 N"]
    low: float
    high: float

    def agree(self, values: Float[np.ndarray, "features N"]) -> bool:
        """Whether nearly all the features that differ are higher where the quantity is."""
        low, high = (pd.DataFrame(values[:, own]).mean(axis=1) for own in self.members)
        signs = np.sign(high - low)[lambda sign: sign.abs() > 0]
        return len(signs) >= LEAST_FEATURES and (signs > 0).mean() >= LEAST_TOGETHER

    def told(self, thing: str, names: pd.Index, shown: str = "{:,.4g}") -> str:
        ends = (self.low, self.high)
        low, high = (percent(x) if shown == "%" else shown.format(x) for x in ends)
        return (
            f"The clusters follow {thing} (correlation {self.correlation:.2f}): typically {low} in "
            f"cluster {names[self.clusters[0]]} and {high} in cluster {names[self.clusters[1]]}."
        )


def _ample(codes: Labels, known: Bool[np.ndarray, " N"]) -> Bool[np.ndarray, " N"]:
    return known & (np.bincount(codes[known], minlength=codes.max() + 2)[codes] >= LEAST_MEMBERS)


def _contrast(
    values: Float[np.ndarray, " N"], labels: Labels, logged: bool = False
) -> _Contrast | None:
    """None unless the clusters follow the values. A few extreme subjects count for little."""
    kept = _ample(labels, values > 0 if logged else ~np.isnan(values))
    medians = pd.Series(values[kept]).groupby(labels[kept]).median()
    if (k := len(medians)) < 2 or medians.min() == medians.max():
        return None
    y = pd.Series(np.log(values[kept]) if logged else values[kept])
    y = y.clip(*np.sort(y)[[LEAST_MEMBERS - 1, -LEAST_MEMBERS]])
    share, df = y.groupby(labels[kept]).transform("mean").var() / y.var(), len(y) - k
    chance = scipy.stats.beta.isf(P_VALUE, (k - 1) / 2, df / 2)
    if share < chance or (1 - share) * (len(y) - 1) / df > 1 - LEAST_EXPLAINED:
        return None
    ends = int(medians.idxmin()), int(medians.idxmax())
    members = kept & (labels == np.array(ends)[:, None])
    return _Contrast(float(np.sqrt(share)), ends, members, medians.min(), medians.max())


class _Tallies:
    """One assay's measurements by feature and subject, with NaN for a subject who has none."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.features = panel, panel.schema.features
        self.numeric = np.array([not feature.entry.has_levels for feature in self.features])
        self.counts = self._sums(np.ones(len(panel.value)))

    def _sums(self, values: np.ndarray) -> Float[np.ndarray, "features N"]:
        shape = len(self.features), len(self.panel.ids)
        cell = self.panel.feature.astype(int) * shape[1] + self.panel.subject
        return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)

    def means(self, values: np.ndarray) -> Float[np.ndarray, "numeric N"]:
        return (self._sums(values) / np.where(self.counts, self.counts, np.nan))[self.numeric]

    @cached_property
    def visits(self) -> Float[np.ndarray, " N"]:
        return np.where(self.counts.any(0), self.counts.max(0), np.nan)


def _across(values: Float[np.ndarray, "features N"]) -> Float[np.ndarray, " N"]:
    return pd.DataFrame(values).mean().to_numpy()


def _amounts(own: _Tallies, labels: Labels, names: pd.Index, of: str) -> str | None:
    """A sentence if the clusters follow the totals, or else the zeros."""
    if (count := int(own.numeric.sum())) < LEAST_FEATURES:
        return None
    value = own.panel.value[own.numeric[own.panel.feature]]
    positive, whole = value.min() >= 0, value.min() >= 0 and not (value % 1).any()
    numeric = [feature for feature in own.features if not feature.entry.has_levels]
    if ratios := any(feature.transform.kind == "clr" for feature in numeric):
        advice = f"Shallow samples have more zeros, which log ratios keep. {_prevalent(count)}"
        if whole:
            advice = (
                "Shallow samples have more zeros, which log ratios keep. Rarefy them, or give "
                f"{remedy('transform', 'none')} with {remedy('exposure', TOTAL)}."
            )
    elif any(feature.size_column for feature in numeric):
        advice = "The exposure has not removed that. Compare a fit of samples with like totals."
    elif whole:
        advice = f"If that is depth, give {remedy('exposure', TOTAL)}, and no transform or family."
    else:
        advice = "If that is loading, normalise the samples first, such as to equal medians."
    means = own.means(own.panel.value)
    found = _contrast(_across(means) * count, labels, positive)
    if found and found.agree(means):
        large = positive and found.high >= LEAST_RATIO * found.low
        if large or (count >= MANY_FEATURES and not ratios):
            shown = "{:,.0f}" if abs(found.high) >= 1000 else "{:.3g}"
            return f"{found.told(f'the totals of the samples{of}', names, shown)} {advice}"
    zeros = own.means(own.panel.value == 0)
    found = _contrast(_across(zeros), labels)
    if found and found.high - found.low >= LEAST_DIFFERENCE and found.agree(zeros):
        told = found.told(f"the share of zeros{of}", names, "%")
        return f"{told} Samples may differ in how much was detected. {_prevalent(count)}"
    return None


def _prevalent(count: int) -> str:
    option = remedy("max_features", (count // 2 or 1, "prevalent"))
    return f"See whether the clusters remain in the features that are found most often: {option}."


def _attendance(
    own: _Tallies, labels: Labels, names: pd.Index, of: str, fates: Fates | None
) -> Iterator[str]:
    """Sentences if the clusters follow the gaps, or visits that no modelled event has ended."""
    found = _contrast(1 - own.counts.mean(0) / own.visits, labels)
    if found and found.high - found.low >= LEAST_DIFFERENCE:
        told = found.told(f"the share of missing values{of}", names, "%")
        yield f"{told} {_prevalent(len(own.features))}"
    visits = own.visits if fates is None else np.where(fates.cause > 0, np.nan, own.visits)
    found = _contrast(visits, labels, logged=True)
    if found and found.high >= LEAST_RATIO * found.low:
        yield (
            f"{found.told(f'the number of visits{of}', names)} That may be dropout, or another "
            "schedule. See whether the clusters remain in the visits that all of them have."
        )


def _association(codes: Labels, labels: Labels) -> float:
    """The first canonical correlation of two groupings, or 0 unless the clusters follow the other.

    It is 1 if some of the clusters together are the same subjects as some of the groups.
    """
    kept = _ample(labels, _ample(codes, codes >= 0))
    table = (
        scipy.stats.contingency.crosstab(codes[kept], labels[kept]).count if kept.any() else None
    )
    if table is None or min(table.shape) < 2:
        return 0.0
    expected, n = scipy.stats.contingency.expected_freq(table), table.sum()
    share = np.linalg.norm((table - expected) / np.sqrt(n * expected), 2) ** 2
    df = np.array(table.shape) - 1
    luck = np.sqrt(df).sum() ** 2 / n if df.min() > 1 else df.max() / n
    likely = scipy.stats.chi2.sf(((table - expected) ** 2 / expected).sum(), df.prod()) > P_VALUE
    return 0.0 if likely or share - luck < LEAST_EXPLAINED * (1 - luck) else float(np.sqrt(share))


def _adjusting(panel: Panel, columns: list[Unused]) -> str:
    """The options that add a column to the covariates, in the assays that have it."""
    name, having = columns[0].name, {column.assay for column in columns}
    schemas = {assay.name: panel.schema.of_assay(assay.name) for assay in panel.schema.assays}
    wanted = {
        assay: [*(item.name for item in schema.covariates), *[name] * (assay in having)]
        for assay, schema in (schemas or {"": panel.schema}).items()
    }
    options = [remedy("covariates", wanted.get("") or {a: own for a, own in wanted.items() if own})]
    levels = {qualified(c.assay, name) if c.assay else name: [*c.numbers] for c in columns}
    if levels := {key: numbers for key, numbers in levels.items() if len(numbers) > 2}:
        options.append(remedy("levels", levels))
    if any(column.gaps for column in columns):
        options.append(remedy("missing_covariates", "fill"))
    as_text = "write it as text and " * any(column.dated for column in columns)
    return f"{as_text}give {' with '.join(options)}"


def _columns(panel: Panel, labels: Labels) -> Iterator[str]:
    """Sentences on the unused columns that the clusters follow most closely."""
    found: dict[str, list[tuple[float, Unused]]] = {}
    for column in panel.unused:
        if strength := _association(column.codes.astype(int), labels):
            found.setdefault(column.name, []).append((strength, column))
    strengths = {name: max(strength for strength, _ in each) for name, each in found.items()}
    for name in sorted(found, key=lambda name: -strengths[name])[:MOST_COLUMNS_TOLD]:
        yield (
            f"The clusters go with the unused column {name!r} (correlation {strengths[name]:.2f}). "
            "If it is a trait or an outcome, that is a finding. If it is technical, such as a "
            f"batch, {_adjusting(panel, [column for _, column in found[name]])}."
        )


def _slopes(panel: Panel, labels: Labels) -> Iterator[str]:
    """Sentences on numbered groups that the clusters follow, since a slope does not remove them."""
    for name, (subject, value) in numeric_covariates(panel):
        numbers, own = np.unique(value, return_inverse=True)
        codes = np.full(len(labels), -1)
        codes[subject] = own
        few = 2 < len(numbers) <= min(MAX_LEVELS, len(labels) / LEAST_MEMBERS)
        constant = few and not (numbers % 1).any() and (codes[subject] == own).all()
        if constant and (strength := _association(codes, labels)):
            yield (
                f"The clusters follow the covariate {name!r} (correlation {strength:.2f}), which "
                "is taken as a slope. If it numbers groups, such as batches, give "
                f"{remedy('levels', {name: [int(number) for number in numbers]})}."
            )


def describe_artefacts(panel: Panel, labels: Labels, names: pd.Index, guided: bool) -> list[str]:
    """A sentence or two on each thing that the clusters follow. Guided ones may follow a column."""
    if not labels.any():
        return []
    told = [] if guided else list(_columns(panel, labels))
    most = np.clip(MOST_CELLS // len(panel.schema.features), LEAST_SUBJECTS, MOST_SUBJECTS)
    if len(labels) > most:
        some = np.sort(np.random.default_rng(0).choice(len(labels), most, replace=False))
        panel, labels = panel.take(some), labels[some]
    for assay in [assay.name for assay in panel.schema.assays] or [""]:
        part, of = (panel.of_assay(assay), f" in assay {assay!r}") if assay else (panel, "")
        own = _Tallies(part)
        with for_assay(assay):
            told += filter(None, [_amounts(own, labels, names, of)])
            told += (*_attendance(own, labels, names, of, panel.fates), *_slopes(part, labels))
        if found := _contrast(np.sign(own.counts.sum(0), dtype=float), labels):
            told.append(
                f"The clusters follow who has assay {assay!r} (correlation "
                f"{found.correlation:.2f}). See whether they remain in a fit without it."
            )
    return told
