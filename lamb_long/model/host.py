"""NumPy arrays in the kernels' records.

The records are typed as the kernels see them, with JAX arrays. The host fills them with NumPy's,
which JAX converts when a kernel is called. This module is where the type checker is told so.
"""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from ..kernels.numerics.linalg import Tree

#: For a field that its reader does not use. JAX passes over None.
ABSENT = cast(Array, None)


def as_field(array: np.ndarray | Array) -> Array:
    """The same array, for a field of a kernel's record."""
    return cast(Array, array)


def zeros(*shape: int, dtype: type = float) -> Array:
    """A field of zeros, on the host."""
    return as_field(np.zeros(shape, dtype))


def stack(trees: Sequence[Tree]) -> Tree:
    """Like trees as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
