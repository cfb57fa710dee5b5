"""From a user's table to checked, sorted and coded arrays. Nothing here imports JAX."""

from .data_options import DataOptions
from .new_subjects import prepare_new
from .panel import Panel
from .preparation import build_panel, prepare
from .schema import Feature, Schema, Term
from .trends import Trend

__all__ = [
    "DataOptions",
    "Feature",
    "Panel",
    "Schema",
    "Term",
    "Trend",
    "build_panel",
    "prepare",
    "prepare_new",
]
