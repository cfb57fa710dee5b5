"""Real and simulated data to try the method on."""

from ._pbc import PBC_MARKERS, pbc
from ._simulation import Study, simulate

__all__ = ["PBC_MARKERS", "Study", "pbc", "simulate"]
