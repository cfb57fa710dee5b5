"""From the quantity that is modelled to what would be written down, within a feature's range."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..data import Panel
from ..errors import InputError

Values = Float[np.ndarray, "..."]

SCALES = ("observed", "latent")
#: A smallest or largest value that so many measurements share is where the feature's scale ends.
LEAST_TIES = 3
#: Values from 0 that pass half of one of these, and never the whole, may be shares of it.
WHOLES = (1, 100)


def check_scale(scale: str) -> bool:
    """Whether results are asked for as they would be observed."""
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(f"scale must be 'observed' or 'latent', not {scale!r}.")
    return scale == "observed"


class Limit(NamedTuple):
    """Where a feature is censored below (sign -1) or above (1), and what is then written."""

    sign: int
    threshold: float
    written: float


def limits(panel: Panel, position: int) -> list[Limit]:
    """A feature's limits, in the user's units. The median stands for bounds that differ by cell.

    If the data have one value for all that lies beyond, such as 0 or the top of a score, that is
    what is written, provided that the feature's scale has a place for it. Otherwise the limit is.
    """
    feature, rows, found = panel.schema.features[position], panel.rows(position), []
    if feature.transform.kind == "clr":  # A limit of a part is none of its ratio.
        return []
    for sign, stated in zip((-1, 1), feature.limits, strict=True):
        if (beyond := panel.side[rows] == sign).any():
            threshold = float(np.median(panel.recorded(position)[beyond]))
            codes = np.unique(panel.value[rows][beyond])
            usable = len(codes) == 1 and codes[0] >= _least_on_scale(panel, position)
            found.append(Limit(sign, threshold, float(codes[0]) if usable else threshold))
        elif stated is not None and stated >= _least_on_scale(panel, position):
            found.append(Limit(sign, stated, stated))
    return found


def _least_on_scale(panel: Panel, position: int) -> float:
    transform = panel.schema.features[position].transform
    return {"log": transform.knee - transform.shift, "sqrt": 0}.get(transform.kind, -np.inf)


def modelled_limits(panel: Panel, position: int) -> list[Limit]:
    """The same limits, after the feature's transform."""
    transform = panel.schema.features[position].transform
    return [Limit(sign, *transform(np.array(ends))) for sign, *ends in limits(panel, position)]


def censored_moments(mean: Values, sd: Values, ends: list[Limit]) -> tuple[Values, Values]:
    """The mean and variance of what is written of a normal quantity."""
    total, squares = np.zeros_like(mean * sd), sd**2  # Both are about ``mean``.
    for sign, threshold, written in ends:
        z = sign * (threshold - mean) / sd
        chance, height = special.ndtr(-z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        total = total + chance * (written - mean) - sign * sd * height
        squares = squares + chance * (written - mean) ** 2 - sd**2 * (chance + z * height)
    return mean + total, np.maximum(squares - total**2, 0)


def largest_share(panel: Panel, position: int) -> float | None:
    """The most that was seen, if a feature counts some of its exposure, as reads do of a depth."""
    feature, rows = panel.schema.features[position], panel.rows(position)
    if feature.entry.size != "exposure" or feature.size_column is None:
        return None
    size = panel.size[rows]
    largest = float((panel.value[rows] / size).max())
    return largest if (size == size.round()).all() and 0 < largest <= 1 else None


def possible_range(panel: Panel, position: int) -> tuple[float, float]:
    """The least and the most that a trajectory can be, as far as the data show."""
    feature, value = panel.schema.features[position], panel.value[panel.rows(position)]
    if feature.levels or feature.entry.size == "trials" or largest_share(panel, position):
        return 0, 1
    if not feature.entry.continuous or feature.transform.kind == "clr":
        return 0, np.inf
    ends = {-1: 0 if value.min() >= 0 else -np.inf, 1: 0 if value.max() <= 0 else np.inf}
    for whole in WHOLES:
        if value.min() >= 0 and whole / 2 < value.max() <= whole:
            ends[1] = whole
    for sign, end in ((-1, value.min()), (1, value.max())):
        if np.count_nonzero(value == end) >= LEAST_TIES:
            ends[sign] = end
    ends |= {limit.sign: limit.written for limit in limits(panel, position)}
    return ends[-1], ends[1]
