"""From a user's table to checked, sorted and coded arrays. Nothing here imports JAX."""

from .new_subjects import prepare_new
from .options import DataOptions
from .panel.arrays import Panel
from .panel.schema import Feature, Schema, Term
from .panel.trends import Trend
from .preparation import build_panel, prepare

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
