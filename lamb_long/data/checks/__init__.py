"""Look for rows and columns that are not what the options take them for."""

from .audit import Audit, Finding
from .columns import bookkeeping, names_alike, units, unused_columns
from .copies import copies
from .repeats import repeats

__all__ = ["Audit", "findings"]


def findings(audit: Audit) -> list[Finding]:
    """What all the checks have to say."""
    checks = (repeats, copies, units, names_alike, bookkeeping, unused_columns)
    return [finding for check in checks for finding in check(audit)]
