"""The scale on which a continuous feature is modelled, and the way back to the user's units."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "*n"]

TRANSFORMS = ("auto", "strict", "none", "log", "sqrt", "clr")
SCALE_NAMES = {"log": "log", "sqrt": "square-root", "clr": "centred log-ratio"}


@dataclass(frozen=True)
class Transform:
    """A rising function of a feature's values.

    Attributes
    ----------
    kind
        "none", "log", "sqrt", or "clr": the log of a part over its sample's geometric mean.
    shift
        What is added first, so that zeros and negative values have a logarithm.
    knee
        Below this shifted value, which no fitted one reaches, a logarithm goes on as a straight
        line. So any new measurement can be placed.
    """

    kind: str = "none"
    shift: float = 0.0
    knee: float = 0.0

    @classmethod
    def log_of(cls, value: Values, kind: str = "log") -> "Transform":
        """The logarithm, shifted no further than these values need."""
        least, shift = float(value.min()), 0.0
        if least <= 0:
            above = value[value > least] - least
            # Zeros are taken to be half the smallest amount that was seen. Negative values have
            # lost their true zero, which in a skewed feature lies just below the smallest.
            shift = float(above.min() / 2 if least == 0 else np.quantile(above, 0.25) / 4 - least)
        return cls(kind, shift, (least + shift) / 2)

    def __call__(self, value: Values) -> Values:
        if self.kind == "none":
            return value
        if self.kind == "sqrt":
            return np.sign(value) * np.sqrt(np.abs(value))
        shifted = value + self.shift
        below = np.minimum(shifted, self.knee) / self.knee - 1
        return np.log(np.maximum(shifted, self.knee)) + below

    def inverse(self, modelled: Values) -> Values:
        """Values in the user's units. Those of "clr" are multiples of the geometric mean."""
        if self.kind == "none":
            return modelled
        if self.kind == "sqrt":
            return np.maximum(modelled, 0) ** 2
        return np.exp(modelled) - (self.shift if self.kind == "log" else 0)

    def log_slope(self, value: Values) -> Values:
        """The log of the derivative. A square root's is infinite at 0, so a chord's stands in."""
        if self.kind == "none":
            return np.zeros_like(value)
        if self.kind == "sqrt":
            size = np.abs(value)
            least = size[size > 0].min(initial=np.inf) / 4 if size.any() else 1.0
            return -np.log(4 * np.maximum(size, least)) / 2
        return -np.log(np.maximum(value + self.shift, self.knee))

    def __str__(self) -> str:
        return f"log(x + {self.shift:.3g})" if self.kind == "log" and self.shift else self.kind
