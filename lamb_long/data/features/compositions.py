"""Centred log ratios: each part of a composition against its sample's geometric mean."""

from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Int

from ...errors import InputError
from ..checks.depth import LEAST_EXPLAINED, explained_by_depth
from ..messages.phrases import quoted
from ..panel.ranges import Totals
from ..panel.scales import Transform
from .assembly import Assembly, Series

#: With fewer parts, the geometric mean is too noisy a yardstick.
LEAST_PARTS = 10
#: Counts are the parts of their exposure if they usually make up this share of it.
LEAST_SHARE = 0.5
#: From this count, Poisson noise is under a third of it, and its logarithm is near normal.
AMPLE_COUNT = 10
#: New samples are on another scale if their totals are off by this factor.
OTHER_SCALE = 2.0


def _samples(
    assembly: Assembly, parts: Mapping[str, Series], by_row: bool
) -> tuple[Int[np.ndarray, " n"], list[Int[np.ndarray, " m"]]]:
    """The sample of each measurement: all together, and by part."""
    rows = np.concatenate([part.rows for part in parts.values()])
    keys = [rows] if by_row else [assembly.sources.subject[rows], assembly.time[rows]]
    sample = np.unique(np.stack(keys), axis=1, return_inverse=True)[1].ravel()
    return sample, np.split(sample, np.cumsum([len(part.rows) for part in parts.values()])[:-1])


def suit_log_ratios(assembly: Assembly, counts: Mapping[str, Series], by_row: bool) -> bool:
    """Whether counts are the parts of their exposure, and large enough to take logarithms of.

    A negative binomial follows a part's few largest counts, and its log ratio the typical ones.
    But where the counts that were seen are small, a log ratio mostly tells the depth. No subject
    or time enters this choice, so it cannot see the clusters.
    """
    if len(counts) < LEAST_PARTS:
        return False
    sample, by_part = _samples(assembly, counts, by_row)
    if any((np.bincount(own, minlength=sample.max() + 1) != 1).any() for own in by_part):
        return False
    shares = np.bincount(sample, np.concatenate([c.value / c.size for c in counts.values()]))
    typical = [np.median(each.value[each.value > 0]) for each in counts.values()]
    whole = np.median(shares) >= LEAST_SHARE and shares.max() < 1 + 1e-6
    if not whole or np.median(typical) < AMPLE_COUNT:
        return False
    if assembly.totals is None:  # With a column of depths, a warning leaves this to the user.
        return True
    pairs = zip(counts.values(), by_part, strict=True)
    values = np.stack([each.value[np.argsort(own)] for each, own in pairs])
    return explained_by_depth(values) < LEAST_EXPLAINED


def to_fitted_total(
    assembly: Assembly,
    parts: dict[str, Series],
    fitted: Totals,
    by_row: bool,
    unmodelled: Collection[str],
) -> tuple[dict[str, Series], list[str]]:
    """New parts on the scale of the fit's, for which its pseudocount was chosen; and a caution.

    Counts stay as they are beside fitted counts, whatever their depth: half a read is the same.
    The fit's totals are without the `unmodelled` parts.
    """
    sample, by_part = _samples(assembly, parts, by_row)
    value = np.concatenate([part.value for part in parts.values()])
    modelled = np.repeat([name not in unmodelled for name in parts], list(map(len, by_part)))
    sums, whole = np.bincount(sample, value * modelled), np.bincount(sample, value)
    total, low, high = np.median(sums), fitted.low, fitted.high
    if fitted.counts:
        rounded_percentages = np.abs(whole - 100).max() <= np.sqrt(len(parts)) and low > 110
        if not ((value % 1).any() or rounded_percentages):
            return parts, []
        low = high = fitted.median
    if total <= 0 or low / OTHER_SCALE <= total <= high * OTHER_SCALE:
        return parts, []
    factor = fitted.median * np.median(whole) / (total or 1) / np.where(whole > 0, whole, 1)
    pairs = zip(parts.items(), by_part, strict=True)
    return {name: part._replace(value=part.value * factor[own]) for (name, part), own in pairs}, [
        f"The parts of a new sample typically add up to {total:,.6g}, and the fit's to "
        f"{fitted.median:,.6g}, so they are on another scale, as counts, percentages and "
        "proportions are. Each sample is rescaled to the fit's total, which its pseudocount suits."
    ]


def centre_parts(
    assembly: Assembly, parts: Mapping[str, Series], transform: Transform | None, by_row: bool
) -> tuple[dict[str, Series], Transform]:
    """Put each sample's geometric mean in the parts' ``size``. A new ``transform`` is made if None.

    A sample is a row if ``by_row``, and otherwise all the rows of one subject and time.
    """
    if len(parts) < 2:
        raise InputError(
            f"transform='clr' needs two or more parts, and only {quoted(parts)} has it. Give it "
            "to all the features of the composition, or use 'log'."
        )
    rows = np.concatenate([part.rows for part in parts.values()])
    value = np.concatenate([part.value for part in parts.values()])
    sample, by_part = _samples(assembly, parts, by_row)
    count = sample.max(initial=-1) + 1
    for name, own in zip(parts, by_part, strict=True):
        if (wrong := np.bincount(own, minlength=count) != 1).any():
            raise InputError(
                f"A log ratio needs each part once in every sample, and {name!r} is missing or "
                f"repeated in the sample at {assembly.sources.table.where(rows[wrong[sample]][:1])}"
                f" ({wrong.sum():,} in all). Write 0 where it was not found, or remove the sample."
            )
    transform = transform or Transform.log_of(value, "clr")
    centre = np.exp(np.bincount(sample, transform(value)) / len(parts))
    pairs = zip(parts.items(), by_part, strict=True)
    return {name: part._replace(size=centre[own]) for (name, part), own in pairs}, transform
