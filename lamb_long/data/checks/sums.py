"""Look for a matrix's features that are sums of its others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..layouts.descriptions import RANK, parents
from ..messages.phrases import counted, quoted
from ..messages.remedies import remedy
from .audit import Audit, Finding

#: Sums of rounded values may be off by this share of their mean.
ROUNDING = 2e-3
#: In fewer samples, values add up by chance.
LEAST_SAMPLES = 5
#: More features than this are not spelt out in a remedy.
MOST_IGNORED = 50

Amounts = Float[np.ndarray, "features samples"]


def _of_neighbours(values: Amounts) -> Iterator[int]:
    """The rows that add up two or more of those just before them, other such sums aside."""
    running, count = np.zeros((len(values) + 1, values.shape[1])), 0
    totals = np.zeros(len(values) + 1)
    for k, row in enumerate(values):
        total = row.sum()
        start = int(np.searchsorted(totals[: count + 1], totals[count] - total * (1 + ROUNDING)))
        end = int(np.searchsorted(totals[: count + 1], totals[count] - total * (1 - ROUNDING)))
        runs = running[count] - running[start : min(end + 1, count - 1) if count else 0]
        close = np.abs(runs - row).max(1, initial=0) <= ROUNDING * total / len(row)
        if close.any() and len(np.unique(row)) >= LEAST_SAMPLES:
            yield k
        else:
            count += 1
            running[count], totals[count] = running[count - 1] + row, totals[count - 1] + total


def sums(audit: Audit) -> Iterator[Finding]:
    """Warn of features that hold those of their lineage, or add up their neighbours."""
    about, panel = audit.table.about, audit.panel
    if about is None or audit.roles.fitted or panel.value.min() < 0:
        return
    features = [k for k, f in enumerate(panel.schema.features) if not f.entry.has_levels]
    names = [panel.schema.features[k].name for k in features]
    values = np.nan_to_num(audit.by_sample(features))
    found = {
        k
        for k, below in parents(names).items()
        if (values[below].sum(0) <= values[k] + ROUNDING * values[k].mean()).all()
    }
    by_rank = bool(found) and RANK in about
    if not found:
        found = {
            *_of_neighbours(values),
            *(len(names) - 1 - k for k in _of_neighbours(values[::-1])),
        }
    if not found:
        return
    summed = [names[k] for k in sorted(found)]
    advice = "Remove them, or select the others by a column that describes them with where="
    if by_rank:
        ranks = pd.Series(about.column(RANK, "").to_numpy(), audit.table.measured)
        common = ranks[ranks.index.isin(set(names) - set(summed))].astype(str).mode()[0]
        advice = f"Choose one rank, as with {remedy('where', {RANK: common})}"
    elif len(summed) <= MOST_IGNORED:
        advice = f"Leave them out with {remedy('ignore', summed)}"
    yield Finding(
        f"Some features are sums of others, which then count twice: {quoted(summed, 3)} "
        f"({counted(len(summed), 'feature')} in all). {advice}."
    )
