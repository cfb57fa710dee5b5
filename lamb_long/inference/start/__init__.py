"""Where the chains begin. Nothing here runs a chain."""

from .directions import MOST_COMPONENTS
from .search import guess_factors
from .states import blank_mixture, estimated_effects, initial_states, precompile_start

__all__ = [
    "MOST_COMPONENTS",
    "blank_mixture",
    "estimated_effects",
    "guess_factors",
    "initial_states",
    "precompile_start",
]
