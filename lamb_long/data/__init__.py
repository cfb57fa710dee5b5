"""From a user's table to checked, sorted and coded arrays. Nothing here imports JAX."""

from .assays import build_panel, prepare, prepare_new
from .options import DataOptions
from .panel.arrays import Panel
from .panel.schema import Feature, Schema, Term
from .panel.trends import Trend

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
