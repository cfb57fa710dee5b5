"""The time to an event that a joint fit models: what is known of it, and each subject's part."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Event:
    """An event of one or more causes, on the clock of the measurements.

    Attributes
    ----------
    time, status
        The columns with the end of follow-up, and the one that says how it ended.
    causes
        What each is called.
    knots
        The ends of the pieces in which the baseline hazards are constant, from the first entry
        to the last end of follow-up.
    rates
        Each cause's events for one unit of time at risk.
    terms
        The subject-level design columns that the hazards depend on.
    """

    time: tuple[str, ...]
    status: str
    causes: tuple[str, ...]
    knots: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()
    terms: tuple[str, ...] = ()

    def exposure(self, since: ArrayLike, until: ArrayLike) -> Float[np.ndarray, "*n pieces"]:
        """How much of each piece lies between two times. The last piece never ends."""
        starts, stops = np.array(self.knots[:-1]), np.array([*self.knots[1:-1], np.inf])
        since, until = (np.asarray(time, float)[..., None] for time in (since, until))
        return np.maximum(np.minimum(until, stops) - np.maximum(since, starts), 0)

    def piece(self, times: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        """The piece in which an event at each time falls. A knot belongs to the earlier one."""
        return np.searchsorted(self.knots[1:-1], times)


class Fates(NamedTuple):
    """Each subject is at risk from its entry to its end. Both are NaN if they are not known.

    The cause is 0 for censoring or an unknown end, and otherwise counts `Event.causes` from 1.
    """

    entry: Float[np.ndarray, " N"]
    end: Float[np.ndarray, " N"]
    cause: Int[np.ndarray, " N"]

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.end)

    def take(self, subjects: np.ndarray) -> "Fates":
        return Fates(self.entry[subjects], self.end[subjects], self.cause[subjects])
