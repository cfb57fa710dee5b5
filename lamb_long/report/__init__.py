"""One self-contained HTML page about a fit, for a reader who has not seen the code."""

from .page import write_report

__all__ = ["write_report"]
