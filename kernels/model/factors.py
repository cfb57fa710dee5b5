"""What a subject's measurements say about its factors, with the random effects integrated out."""

from jaxtyping import Array, Float

from ..numerics.linalg import LARGE_PRODUCT, barrier, pairs_of, product
from .cells import Cells, Position
from .state import loadings


def project(at: Position, by_cell: Float[Array, "q R N"], d: int) -> Float[Array, "d N"]:
    """Λ' times a vector of every subject's."""
    return product(loadings(at.effects, d).transpose(2, 0, 1), by_cell, 2)


def factor_information(cells: Cells, at: Position, d: int) -> Float[Array, "d d N"]:
    """What a group's measurements say about each subject's factors."""
    rows = loadings(at.effects, d)
    columns = barrier((rows * cells.prior_precision).transpose(2, 0, 1))
    if cells.covariance.size * d**2 < 4 * LARGE_PRODUCT:
        lost = product(columns[:, None, :, None] * columns[None, :, None], cells.covariance, 3)
    else:
        first, second, place = pairs_of(d)
        lost = product(columns[first, :, None] * columns[second, None], cells.covariance, 3)[place]
    return product(columns, rows, 2)[..., None] - lost
