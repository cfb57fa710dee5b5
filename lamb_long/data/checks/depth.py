"""Look for samples that differ in how much of them was measured."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..messages.phrases import counted, percent
from ..messages.remedies import remedy
from ..panel.schema import TOTAL
from .audit import Audit, Finding

#: Fewer features, or samples, do not show a depth.
LEAST_FEATURES = LEAST_SAMPLES = 10
#: Totals differ if the ninth decile is this many times the first.
LEAST_RATIO = 1.5
#: Whole numbers may be scores or percentages, unless so many features pass this.
MOST_SCORE, LEAST_LARGE = 100, 3
#: A depth raises all features alike, so two halves of them correlate by at least this.
LEAST_AGREEMENT = 0.6
#: Log ratios follow the depth if it explains this share of their variance, beyond chance.
LEAST_EXPLAINED = 0.1
#: A sample of zeros stands out if nearly all the others have this many other values.
LEAST_SEEN = 5

Counts = Float[np.ndarray, "features samples"]


def _complete(audit: Audit, features: list[int]) -> Counts | None:
    """The counts in the samples that have them all, if they are most of these features."""
    if len(features) < LEAST_FEATURES:
        return None
    each = ((k, audit.panel.value[audit.panel.rows(k)]) for k in features)
    whole = [k for k, value in each if value.min() >= 0 and not (value % 1).any()]
    if len(whole) < max(LEAST_FEATURES, len(features) / 2):
        return None
    values = audit.by_sample(whole)
    values = values[:, ~np.isnan(values).any(0) & (values > 0).any(0)]
    return values if values.shape[1] >= LEAST_SAMPLES else None


def _spread(counts: Counts) -> str | None:
    """The range of the totals in words, if they differ."""
    least, low, high, most = np.quantile(counts.sum(0), [0, 0.1, 0.9, 1])
    return f"from {least:,.0f} to {most:,.0f}" if high >= LEAST_RATIO * low else None


def raw_counts(audit: Audit) -> Iterator[Finding]:
    """Warn of counts whose totals differ, and which nothing sets against them."""
    features = [
        k
        for k, f in enumerate(audit.panel.schema.features)
        if not (f.entry.has_levels or f.size_column or f.transform.kind == "clr")
    ]
    if audit.roles.fitted or (counts := _complete(audit, features)) is None:
        return
    large = (counts.max(1) > MOST_SCORE).sum() >= LEAST_LARGE
    if not large and audit.table.measured is None:
        return
    # Features of like size alternate between the halves.
    logs = np.log1p(counts[np.argsort(counts.mean(1), kind="stable")])
    halves = logs[::2].mean(0), logs[1::2].mean(0)
    together = all(map(np.ptp, halves)) and np.corrcoef(*halves)[0, 1] >= LEAST_AGREEMENT
    # Where a few parts take most reads, the others fall as they rise. But many are then 0 or 1.
    sparse = large and ((counts == 0).any(1) & (counts == 1).any(1)).mean() > 0.5
    if (together or sparse) and (spread := _spread(counts)):
        yield Finding(
            f"The samples' totals of {len(counts):,} whole-number features run {spread}. If "
            "that is depth or loading, the clusters may follow it: give "
            f"{remedy('exposure', TOTAL)}, in place of any transform or family."
        )


def explained_by_depth(counts: Counts) -> float:
    """The share of the log ratios' variance that the depth explains, if zeros can cause it.

    A zero is half a read at any depth, so its log ratio is higher in a shallower sample.
    """
    counts = counts[:, counts.any(0)]
    if counts.shape[1] < LEAST_SAMPLES or counts.all() or not _spread(counts):
        return 0.0
    ratios = np.log(counts + 0.5)
    ratios -= ratios.mean(0)
    ratios -= ratios.mean(1, keepdims=True)
    depth = np.log(counts.sum(0))
    depth -= depth.mean()
    slopes = ratios @ depth / (depth @ depth)
    share = (slopes @ slopes) * (depth @ depth) / ((ratios**2).sum() + 1e-300)
    zeros = (counts == 0).mean(1)
    # The parts that are often 0 must be the ones that fall as the depth rises.
    return float(share - 3 / counts.shape[1]) if slopes @ zeros < 0 else 0.0


def shallow_ratios(audit: Audit) -> Iterator[Finding]:
    """Warn of log ratios that tell the depth."""
    parts = [k for k, f in enumerate(audit.panel.schema.features) if f.transform.kind == "clr"]
    if audit.roles.fitted or (counts := _complete(audit, parts)) is None:
        return
    if (share := explained_by_depth(counts)) >= LEAST_EXPLAINED:
        yield Finding(
            f"The samples' totals run {_spread(counts)}, and explain {percent(share)} of the log "
            "ratios' variance, since shallow samples have more zeros. The clusters may follow "
            f"the depth. To model the counts themselves, give {remedy('transform', 'none')} "
            f"with {remedy('exposure', TOTAL)}."
        )


def empty_samples(audit: Audit) -> Iterator[Finding]:
    """Warn of samples that are 0 in every feature, where no other comes close.

    An exposure says that such a sample was measured, so then it is only noted.
    """
    panel = audit.panel
    numeric = [k for k, f in enumerate(panel.schema.features) if not f.entry.has_levels]
    if len(numeric) < LEAST_FEATURES or panel.value.all():
        return
    measured, seen = np.zeros((2, audit.samples.max() + 1), int)
    for own in map(panel.rows, numeric):
        np.add.at(measured, audit.samples[own], 1)
        np.add.at(seen, audit.samples[own][panel.value[own] != 0], 1)
    empty = (seen == 0) & (measured >= LEAST_FEATURES)
    if not empty.any() or not seen.any() or np.quantile(seen[seen > 0], 0.05) < LEAST_SEEN:
        return
    rows = np.unique(audit.rows[empty[audit.samples]])
    table, advice = audit.table, "remove them"
    if table.about is not None and not audit.roles.fitted:
        names = list(map(str, table.frame.index[rows].unique()))
        advice = f"leave them out with {remedy('ignore', names)}"
    yield Finding(
        f"Every feature is 0 in {counted(empty.sum(), 'sample')} ({table.where(rows)}), and those "
        f"zeros count as measured. If they are failed runs, {advice}.",
        warns=not audit.roles.exposed,
    )
