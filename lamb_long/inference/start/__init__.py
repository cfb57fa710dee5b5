"""Where the chains begin. Nothing here runs a chain."""

from .directions import MOST_COMPONENTS
from .states import estimated_effects, foresee_start, initial_states

__all__ = ["MOST_COMPONENTS", "estimated_effects", "foresee_start", "initial_states"]
