"""Look for rows and columns that are not what the options take them for."""

from .audit import Audit, Finding
from .columns import bookkeeping, names_alike, units, unused_columns
from .copies import copies
from .departures import departures
from .depth import empty_samples, raw_counts, shallow_ratios
from .piles import inner_piles
from .repeats import repeats
from .slopes import numbered_groups
from .sums import sums
from .unused import unused_groups

__all__ = ["Audit", "findings", "unused_groups"]


def findings(audit: Audit) -> list[Finding]:
    """What all the checks have to say."""
    of_tables = (repeats, copies, units, names_alike, bookkeeping, unused_columns)
    of_values = (inner_piles, numbered_groups, departures)
    of_matrices = (empty_samples, sums, raw_counts, shallow_ratios)
    return [finding for check in (*of_tables, *of_values, *of_matrices) for finding in check(audit)]
