"""The shape of a feature's trajectory: a basis in time, orthonormal on the observed times."""

import re
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...errors import InputError
from ..messages.remedies import remedy

_SPEC = re.compile(r"(constant|linear|quadratic|spline|seasonal)(?:\(\s*([\d.]+(?:e\d+)?)\s*\))?")
_POLYNOMIALS = {"constant": 1, "linear": 2, "quadratic": 3}
_SPLINE_COLUMNS = 4


@dataclass(frozen=True)
class Trend:
    """A basis in time for one feature's random effects.

    The raw basis is 1, t, t² for the polynomials; 1, sin(2πt/period), cos(2πt/period) for a
    season; and for a spline 1 and the natural cubic splines that are 1 at one knot and 0 at the
    others, from the second knot on.

    Attributes
    ----------
    kind
        "constant", "linear", "quadratic", "spline" or "seasonal".
    center, scale
        Polynomials are evaluated at (t - center) / scale, which keeps them well conditioned.
    knots, period
        Of a spline and of a season, in the user's time units.
    rotation
        The upper-triangular matrix that makes the columns orthonormal.
    """

    kind: str
    center: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()
    period: float = 0.0
    rotation: tuple[tuple[float, ...], ...] = ((1.0,),)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        if self.kind == "spline":
            return ("level", *(f"spline{k}" for k in range(1, len(self.knots))))
        if self.kind == "seasonal":
            return ("level", "sine", "cosine")
        return ("level", "slope", "curvature")[: _POLYNOMIALS[self.kind]]

    @property
    def size(self) -> int:
        """The number of columns, the level included."""
        return len(self.names)

    @property
    def to_user(self) -> Float[np.ndarray, "size size"]:
        """The matrix that takes coefficients on `basis` to coefficients on the raw basis."""
        rotation = np.array(self.rotation)
        if self.kind not in _POLYNOMIALS:
            return rotation
        a, b = -self.center / self.scale, 1 / self.scale
        powers = np.array([[1, a, a * a], [0, b, 2 * a * b], [0, 0, b * b]])
        return powers[: self.size, : self.size] @ rotation

    def basis(self, time: ArrayLike) -> Float[np.ndarray, "n size"]:
        """Evaluate the columns at times in the user's units. Splines extend as straight lines."""
        return self._columns(np.asarray(time, float).ravel()) @ np.array(self.rotation)

    def _columns(self, time: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
        if self.kind in _POLYNOMIALS or not len(time):
            return np.vander((time - self.center) / self.scale, self.size, increasing=True)
        if self.kind == "seasonal":
            angle = 2 * np.pi * (time % self.period) / self.period
            return np.column_stack([np.ones_like(time), np.sin(angle), np.cos(angle)])
        from formulaic.transforms import TRANSFORMS  # Slow to import, and seldom needed.

        splines = TRANSFORMS["cr"](
            time,
            knots=list(self.knots[1:-1]),
            lower_bound=self.knots[0],
            upper_bound=self.knots[-1],
            extrapolation="extend",
            _state={},
        )
        return np.column_stack([np.ones_like(time), *list(splines.values())[1:]])

    def __str__(self) -> str:
        if self.kind == "spline":
            return f"spline({self.size - 1})"
        return f"seasonal({self.period:g})" if self.kind == "seasonal" else self.kind


def parse_trend(spec: object) -> tuple[str, float]:
    """Split a specification such as "spline(6)" into its kind and its number."""
    match = _SPEC.fullmatch(spec.strip().lower()) if isinstance(spec, str) else None
    if match and (match[2] or "").count(".") <= 1 and match[2] != ".":
        kind, number = match[1], float(match[2] or 0)
        if kind == "spline" and match[2] is None:
            return kind, _SPLINE_COLUMNS
        if (
            (kind in _POLYNOMIALS and match[2] is None)
            or (kind == "spline" and number >= 2 and number.is_integer())
            or (kind == "seasonal" and 0 < number < np.inf)
        ):
            return kind, number
    raise InputError(
        f"The trend {spec!r} is not understood. Use 'constant', 'linear', 'quadratic', 'spline', "
        "'spline(6)' with 2 or more columns, or 'seasonal(365.25)' with the period in time units."
    )


def build_trend(spec: str, time: Float[np.ndarray, " n"], feature: str) -> Trend:
    """Place the knots of a trend and make it orthonormal on a feature's observed times."""
    kind, number = parse_trend(spec)
    if kind == "constant":
        return Trend(kind)
    distinct = np.unique(time)
    size = int(number) + 1 if kind == "spline" else _POLYNOMIALS.get(kind, 3)
    if len(distinct) >= size:
        if kind == "spline":
            trend = Trend(
                kind, knots=tuple(np.quantile(distinct, np.linspace(0, 1, size)).tolist())
            )
        elif kind == "seasonal":
            trend = Trend(kind, period=number)
        else:
            trend = Trend(kind, float(time.mean()), float(time.std()))
        triangle = np.linalg.qr(trend._columns(time) / np.sqrt(len(time)), mode="r")
        if np.abs(np.diag(triangle)).min() > 1e-7:
            rotation = np.triu(np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]))
            rotation[0, 0] = 1.0
            return replace(trend, rotation=tuple(map(tuple, rotation.tolist())))
    simpler = "constant" if len(distinct) == 1 or kind == "linear" else "linear"
    needs = "points of the period" if kind == "seasonal" else "times"
    raise InputError(
        f"Feature {feature!r} has {len(distinct)} distinct time(s), which cannot support the trend "
        f"{spec!r}: it needs {size} well-separated {needs}. Give it a simpler one, with "
        f"{remedy('trend', {feature: simpler})}, or leave it out."
    )
