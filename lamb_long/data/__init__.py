"""From a user's table to checked, sorted and coded arrays. Nothing here imports JAX."""

from .panel import Panel
from .preparation import prepare, prepare_new
from .schema import Feature, Schema, Term
from .trends import Trend

__all__ = ["Feature", "Panel", "Schema", "Term", "Trend", "prepare", "prepare_new"]
