"""Where the chains begin. Nothing here runs a chain."""

from .directions import MOST_COMPONENTS
from .states import estimated_effects, initial_states, precompile_start

__all__ = ["MOST_COMPONENTS", "estimated_effects", "initial_states", "precompile_start"]
