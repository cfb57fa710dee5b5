"""The probabilities of the clusters, given the measurements and also the covariates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .likelihoods import Membership, Vector
from .maximum import maximise
from .sample import Sample

#: The step of a numerical derivative. Every term has an sd of about a half.
STEP = 1e-6


class Carried(NamedTuple):
    """What an estimate inherits from ``Chances``: by subject, and by the model's information.

    ``shortfall`` is what the subjects' scores leave of the latter, as they do near separation.
    """

    influence: Float[np.ndarray, "n p"]
    covariance: Float[np.ndarray, "p p"]
    shortfall: Float[np.ndarray, "p p"]


class Gradients(NamedTuple):
    """Some columns' slopes on the factor scores within clusters, by least squares."""

    slopes: Float[np.ndarray, "r c"]
    influence: Float[np.ndarray, "n r*c"]

    @classmethod
    def of(
        cls, sample: Sample, chances: Float[np.ndarray, "n m"], columns: Float[np.ndarray, "n c"]
    ) -> "Gradients":
        design, first = np.c_[chances, sample.scores], chances.shape[1]
        solver = sample.solver(design)
        coefficients = solver @ columns
        spare = np.maximum(1 - (design * solver.T).sum(1), 1e-8)[:, None]
        residuals = (columns - design @ coefficients) / np.sqrt(spare)
        influence = solver[first:].T[:, :, None] * residuals[:, None]
        return cls(coefficients[first:], influence.reshape(len(design), -1))

    def p_value(self, sample: Sample) -> float:
        """Of the test that all the slopes are 0."""
        return sample.wald(self.slopes.ravel(), sample.sandwich(self.influence))


class Chances:
    """A confounder predicts the cluster, so an adjusted regression must use these.

    A covariate may also go with the measurements within a cluster, and they have been counted
    already. So it is first rid of its slopes on the factor scores, except in the two-step method.
    """

    def __init__(self, sample: Sample) -> None:
        self._sample, self._evidence = sample, sample.evidence
        self.gradients = Gradients.of(sample, sample.probabilities, sample.design)
        self._slopes = self.gradients.slopes * (not sample.two_step)
        self._model = self._with(self._slopes)
        self._fit = maximise(self._model, constant=0, weak=not sample.two_step)
        self.values = self._model.posterior(self._fit.coefficients)

    def _with(self, slopes: Float[np.ndarray, "r c"]) -> Membership:
        sample = self._sample
        return Membership(self._evidence, sample.design - sample.scores @ slopes, sample.weights)

    def carried(self, estimate: Callable[[Float[np.ndarray, "n K"]], Vector]) -> Carried:
        """The error that a function of the probabilities inherits."""
        at, covariance, base = self._fit.coefficients, self._fit.covariance, estimate(self.values)
        moved = [estimate(self._model.posterior(at + step)) for step in STEP * np.eye(len(at))]
        slopes, scores = (np.array(moved) - base) / STEP, self._model.subject_scores(at)
        influence = scores @ (covariance @ slopes)
        covariances = slopes.T @ covariance @ slopes, influence.T @ influence
        for k in range(0 if self._sample.two_step else self._slopes.size):
            step = STEP * np.eye(1, self._slopes.size, k).reshape(self._slopes.shape)
            model = self._with(self._slopes + step)
            refitted = at + covariance @ (model.subject_scores(at) - scores).sum(0)
            change = (estimate(model.posterior(refitted)) - base) / STEP
            influence += np.outer(self.gradients.influence[:, k], change)
        return Carried(influence, covariances[0], covariances[0] - covariances[1])
