"""Maximum likelihood that has an answer under separation too."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from statsmodels.base.model import LikelihoodModel

from .likelihoods import Likelihood, Value, Vector

#: The precision of a prior too faint to move an estimate that exists. It stops one that does not.
FAINT = 1e-4
#: Under it, a variance above this means that the data leave a coefficient unbounded.
UNBOUNDED_VARIANCE = 100.0
#: Such a log ratio gets a normal prior with this sd, for a level or for two sds of a number.
PRIOR_SD = 2.5


class Maximum(NamedTuple):
    """Coefficients, flattened. The log likelihood is its supremum, also under separation."""

    coefficients: Vector
    covariance: Float[np.ndarray, "p p"]
    log_likelihood: float
    separated: Bool[np.ndarray, " p"]


class _Penalised(LikelihoodModel):
    """A likelihood times independent normal priors, as statsmodels fits it."""

    def __init__(self, likelihood: Likelihood, precisions: Vector) -> None:
        super().__init__(np.zeros(1))
        self._likelihood, self._precisions = likelihood, precisions
        self._seen: dict[bytes, Value] = {}

    def at(self, params: Vector) -> Value:
        if (key := params.tobytes()) not in self._seen:
            self._seen[key] = self._likelihood(params)
        return self._seen[key]

    def loglike(self, params: Vector) -> float:
        return self.at(params).log_likelihood - self._precisions @ params**2 / 2

    def score(self, params: Vector) -> Vector:
        return self.at(params).score - self._precisions * params

    def hessian(self, params: Vector) -> Float[np.ndarray, "p p"]:
        return -self.at(params).information - np.diag(self._precisions)

    def maximum(self, start: Vector) -> tuple[Vector, Float[np.ndarray, "p p"]]:
        """The mode and its covariance. A mixture is not concave, so steps need a trust region."""
        options = {"min_method": "trust-exact", "gtol": 1e-5, "initial_trust_radius": 3.0}
        quiet = {"disp": False, "skip_hessian": True, "warn_convergence": False}
        mode = self.fit(start, method="minimize", maxiter=300, **options, **quiet).params
        curvatures, axes = np.linalg.eigh(-self.hessian(mode))
        return mode, axes / np.maximum(curvatures, FAINT) @ axes.T


def maximise(likelihood: Likelihood, constant: int | None = None, weak: bool = False) -> Maximum:
    """Fit, and fit again with a weak prior on any unbounded coefficient but the ``constant``s.

    With ``weak``, they all have that prior from the first. That suits a model which only imputes.
    """
    start = np.zeros(likelihood.shape).ravel()
    if not len(start):
        return Maximum(start, np.eye(0), likelihood(start).log_likelihood, start > 0)
    slopes = np.ones(likelihood.shape, bool)
    if constant is not None:
        slopes[:, constant] = False
    model = _Penalised(likelihood, np.where(slopes.ravel() & weak, PRIOR_SD**-2, FAINT))
    mode, covariance = model.maximum(start)
    supremum = model.at(mode).log_likelihood
    separated = slopes.ravel() & (np.diag(covariance) > UNBOUNDED_VARIANCE)
    if separated.any():
        model = _Penalised(likelihood, np.where(separated, PRIOR_SD**-2, FAINT))
        mode, covariance = model.maximum(start)
    return Maximum(mode, covariance, supremum, separated)
