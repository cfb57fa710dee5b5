"""The registry of families. Nothing here imports JAX, so reading a table can use it."""

from .entry import Entry
from .registry import (
    BERNOULLI,
    CATEGORICAL,
    FAMILIES,
    GAUSSIAN,
    NEGATIVE_BINOMIAL,
    ORDINAL,
    STUDENT_T,
)

__all__ = [
    "BERNOULLI",
    "CATEGORICAL",
    "FAMILIES",
    "GAUSSIAN",
    "NEGATIVE_BINOMIAL",
    "ORDINAL",
    "STUDENT_T",
    "Entry",
]
