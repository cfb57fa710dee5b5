"""A feature's noise within subjects: what is left around each subject's own trend.

Clusters differ in their trends, so these residuals cannot see them. That makes them safe
evidence about a feature's scale, tails and volatility.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

RIDGE = 1e-9
#: A measurement with less freedom than this all but fixes its own fitted value.
LEAST_FREEDOM = 0.02
#: With fewer degrees of freedom than this around the trends, subjects' means stand in for them.
LEAST_DF = 30


class Within(NamedTuple):
    """Least squares for each subject, ready for any values at these measurements.

    Attributes
    ----------
    subject, basis, inverse
        Each measurement's subject and row z of the trend basis, and each subject's (Z'Z)⁻¹.
    freedom
        One less the leverage. These add up to the residuals' degrees of freedom.
    shared
        Columns whose effects all subjects share, with the subjects' trends taken out.
    """

    subject: Int[np.ndarray, " n"]
    basis: Float[np.ndarray, "n b"]
    inverse: Float[np.ndarray, "N b b"]
    freedom: Float[np.ndarray, " n"]
    shared: Float[np.ndarray, "n v"]

    @classmethod
    def of(
        cls,
        subject: Int[np.ndarray, " n"],
        basis: Float[np.ndarray, "n b"],
        shared: Float[np.ndarray, "n v"],
    ) -> "Within":
        """Prepare each subject's regression on the basis."""
        size = basis.shape[1]
        products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        gram = np.stack([np.bincount(subject, column) for column in products.T], -1)
        inverse = np.linalg.inv(gram.reshape(-1, size, size) + RIDGE * np.eye(size))
        freedom = 1 - (inverse.reshape(len(gram), -1)[subject] * products).sum(1)
        within = cls(subject, basis, inverse, freedom * (freedom > LEAST_FREEDOM), shared[:, :0])
        columns = [column for column in map(within._raw, shared.T) if column.std() > 1e-4]
        return within._replace(shared=np.column_stack(columns)) if columns else within

    @property
    def informative(self) -> Bool[np.ndarray, " n"]:
        """Which measurements have a residual."""
        return self.freedom > 0

    def _raw(self, value: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        sums = np.stack([np.bincount(self.subject, value * column) for column in self.basis.T], -1)
        trends = (self.inverse @ sums[..., None])[..., 0]
        left = (value - (trends[self.subject] * self.basis).sum(1)) * self.informative
        if self.shared.size:
            left = left - self.shared @ np.linalg.lstsq(self.shared, left)[0]
        return left

    def residuals(self, value: Float[np.ndarray, " n"]) -> Float[np.ndarray, " informative"]:
        """The informative measurements' residuals, each scaled to the variance of the noise."""
        left = self._raw(value - value.mean())
        left[np.abs(left) < 1e-6 * value.std()] = 0  # what the ridge leaves of an exact fit
        return left[self.informative] / np.sqrt(self.freedom[self.informative])


def within_subjects(
    subject: Int[np.ndarray, " n"],
    basis: Float[np.ndarray, "n b"],
    varying: Float[np.ndarray, "n v"],
) -> Within | None:
    """Around subjects' trends if they have the visits, else around their means, else None."""
    if len(subject) <= LEAST_DF or np.count_nonzero(np.diff(subject) == 0) < LEAST_DF:
        return None
    within = Within.of(subject, basis, varying)
    if within.freedom.sum() >= LEAST_DF:
        return within
    return Within.of(subject, basis[:, :1], np.hstack([basis[:, 1:], varying]))
