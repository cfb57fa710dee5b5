"""Values that pile up inside a feature's range, as the detection limits of some plates do."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ...errors import InputError
from ..messages.phrases import listing
from ..messages.remedies import remedy
from ..parsing.cells import number_text, read_cells
from .audit import Audit, Finding

#: Fewer equal values are no pile, inside a range or at its end.
LEAST_PILE, LEAST_PILE_SHARE = 5, 0.02
#: A pile has significantly over so many times the count of any value that is not one.
RATIO, P_VALUE = 2.0, 1e-3
MOST_PILES = 30
#: With fewer different values, or if any other is commoner, a common one is a step on a scale.
LEAST_DISTINCT, MOST_RIVAL_SHARE = 20, 0.08
#: A value below a limit is written as the limit, as half of it, or as the limit over √2.
STAND_INS = (1.0, 0.5, 0.5**0.5)

Values = Float[np.ndarray, " n"]


def inner_piles(audit: Audit) -> Iterator[Finding]:
    """Warn of piles that count as measured, and offer any column that holds them as limits."""
    if audit.roles.fitted:
        return
    panel, columns = audit.panel, _stepped_columns(audit)
    told: dict[str, str] = {}
    limits: dict[str, tuple[str | None, str | None]] = {}
    for index, feature in enumerate(panel.schema.features):
        if not feature.entry.continuous or feature.transform.kind == "clr":
            continue
        span = panel.rows(index)
        rows = span.start + np.flatnonzero(panel.side[span] == 0)
        value = panel.value[rows]
        levels, counts = np.unique(value, return_counts=True)
        if len(levels) < LEAST_DISTINCT or counts.max() < LEAST_PILE:
            continue
        piled = np.isin(value, _piles(levels[1:-1], counts[1:-1]))
        # A ratio to baseline is the same for everyone at first.
        piled &= not piled[np.diff(panel.subject[rows], prepend=-1) > 0].all()
        for name, column in columns.items():
            for end, sign in enumerate((-1, 1)):
                if (at := _at_limit(value, column[audit.rows[rows]], sign)).any():
                    lower, upper = limits.get(feature.name, (None, None))
                    limits[feature.name] = (lower, name) if end else (name, upper)
                    piled |= at
        if piled.any():
            piles = sorted(zip(*np.unique(value[piled], return_counts=True)[::-1], strict=True))
            shown = listing([f"{count:,} at {number_text(x)}" for count, x in piles[::-1]], 3)
            told[feature.name] = f"{feature.name!r} ({shown})"
    if not told:
        return
    advice = (
        "write them as bounds, such as <0.5 or >20, or put each row's limit in a column and name "
        f"it, as in {remedy('limits', {next(iter(told)): ('lod', None)})}"
    )
    if limits:
        advice = f"give {remedy('limits', limits)}"
    yield Finding(
        f"Values pile up inside the range of {listing(list(told.values()))}. They count as "
        "measured, which can create false clusters. If they are limits that differ by plate or "
        f"batch, {advice}. If they fill gaps, leave those cells empty."
    )


def _piles(levels: Values, counts: Int[np.ndarray, " n"]) -> Values:
    """The values that are far commoner than all the others. Not 0, which is often no change."""
    order = np.argsort(-counts)[: MOST_PILES + 1]
    pile, rival, total = counts[order[:-1]], counts[order[1:]], np.cumsum(counts[order[:-1]])
    clear = special.pdtrc(pile - 1, RATIO * rival) < P_VALUE
    clear &= total >= LEAST_PILE_SHARE * counts.sum()
    clear &= rival <= np.maximum(MOST_RIVAL_SHARE * (counts.sum() - total), 2)
    piles = np.sort(levels[order[: np.flatnonzero(clear).max(initial=-1) + 1]])
    if len(piles) > 2:  # Evenly spaced ones come from a habit of rounding.
        steps = piles / np.diff(piles).min()
        if np.allclose(steps, steps.round()) and np.ptp(steps) < 2 * len(piles):
            return piles[:0]
    return piles[piles != 0]


def _stepped_columns(audit: Audit) -> dict[str, Float[np.ndarray, " rows"]]:
    """The unused columns of numbers that differ, but only between large sets of rows."""
    found = {}
    for name in audit.spare:
        with suppress(InputError):
            numbers = read_cells(audit.table, name, "").numbers
            known = numbers[~np.isnan(numbers)]
            if 1 < len(np.unique(known[known != 0])) <= len(known) / LEAST_PILE:
                found[name] = numbers
    return found


def _at_limit(value: Values, limit: Values, sign: int) -> Bool[np.ndarray, " n"]:
    """The values that stand for a column's limit, if many do and no other passes it."""
    shares = STAND_INS if sign < 0 else STAND_INS[:1]
    reached = sign * value >= sign * limit
    for share in shares:
        at = reached & np.isclose(value, share * limit, rtol=0.02 * (share != 1), atol=0)
        enough = at.sum() >= max(LEAST_PILE, LEAST_PILE_SHARE * len(value))
        if enough and not (reached & ~at & (value != limit)).any():
            # Rounding alone puts about as many values on the next step beyond.
            others = np.unique(value[~reached], return_counts=True)[1]
            if at.sum() > RATIO * others.max(initial=0):
                return at
    return np.zeros(len(value), bool)
