"""Keep the most variable or the most prevalent features. Neither looks at subjects or times."""

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..panel.arrays import NOT_AMONG
from .assembly import Series
from .compositions import AMPLE_COUNT

_RULES = ("variable", "prevalent")
#: Values that are never negative, and together more skewed than this, are compared as logarithms.
LOG_SKEW = 2.0
#: A feature gives about this many values to that choice.
SOME_VALUES = 50


class Cap(NamedTuple):
    """How many features to keep, and by which rule."""

    most: int
    rule: str

    @classmethod
    def parse(cls, given: Any) -> "Cap | None":
        """Check the option `max_features`."""
        if given is None:
            return None
        pair = tuple(given) if isinstance(given, tuple | list) else (given, _RULES[0])
        whole = len(pair) == 2 and isinstance(pair[0], Integral) and not isinstance(pair[0], bool)
        if not (whole and pair[0] > 0 and pair[1] in _RULES):
            raise InputError(
                "max_features must be a count of the most variable features, such as 500, or a "
                f"pair such as (500, 'prevalent') (--max-features 500,prevalent), not {given!r}."
            )
        return cls(int(pair[0]), pair[1])

    @property
    def reason(self) -> str:
        """Why the others are left out."""
        return f"{NOT_AMONG} {self.most:,} most {self.rule}"


def _amounts(series: Series) -> np.ndarray:
    """The values at a typical exposure or geometric mean."""
    return series.value * (np.median(series.size) / series.size)


def surplus(series: Mapping[str, Series], cap: Cap, relative: Collection[str]) -> list[str]:
    """The features beyond the cap. The `relative` ones are always compared as logarithms.

    The variance of an amount mostly tells its size, and that of a rare one's logarithm its noise.
    So a logarithm is taken after adding a small amount, or a count that Poisson noise is not.
    """
    if len(series) <= cap.most:
        return []
    some = np.concatenate([s.value[:: len(s.value) // SOME_VALUES + 1] for s in series.values()])
    skewed = np.mean((some - some.mean()) ** 3) > LOG_SKEW * some.std() ** 3
    positive = some[some > 0] if (some > 0).any() else np.ones(1)
    shift = np.quantile(positive, 0.05)
    if not (some % 1).any() and some.max() > 1:
        shift = max(shift, AMPLE_COUNT)
    logged = skewed and all(each.value.min() >= 0 for each in series.values())
    merits = {}
    for name, each in series.items():
        value = _amounts(each)
        spread = np.var(np.log(value + shift) if logged or name in relative else value)
        seen = np.count_nonzero((each.value != 0) & (each.side >= 0))
        merits[name] = -seen * (cap.rule == "prevalent"), -spread, name
    kept = set(sorted(series, key=merits.__getitem__)[: cap.most])
    return [name for name in series if name not in kept]
