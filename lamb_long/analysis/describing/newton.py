"""Random effects given measurements, by Newton's method for many small cells at once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...kernels.model.families import Family
from ...model.elementwise import in_blocks

TOLERANCE = 0.02

Rows = Float[np.ndarray, " n"]


def runs(*keys: np.ndarray) -> Int[np.ndarray, " runs"]:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.any([np.diff(key, prepend=-1) != 0 for key in keys], axis=0))


def spread_over(starts: Int[np.ndarray, " runs"], count: int) -> Int[np.ndarray, " count"]:
    """The run that each element is in."""
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=count))


@partial(jax.jit, static_argnums=0)
def _derivatives(
    family: Family, _: Any, predictor: Array, own: Array, y: Array, size: Array
) -> Array:
    m = family.n_predictors
    score = jax.grad(lambda at: family.log_kernel(y[0], at, size[0], own).sum())(predictor)
    weights = family.weights(y[0], predictor, size[0], own)[:m, :m].reshape(m * m, -1)
    return jnp.concatenate([score[:m], weights, family.mean(predictor, own)])


class Likelihood(NamedTuple):
    """Measurements with all but their predictors. A volatile one's ``log_sd`` is held fixed."""

    family: Family
    value: Rows
    size: Rows
    own: Float[np.ndarray, "P n"]
    log_sd: Rows

    @property
    def quadratic(self) -> bool:
        return type(self.family)().conjugate and not self.family.censored

    def __call__(
        self, predictor: Float[np.ndarray, "n M"], sd: Float[np.ndarray, "n M"]
    ) -> tuple[Float[np.ndarray, "n M"], Float[np.ndarray, "n M M"], Float[np.ndarray, "n k"]]:
        """The scores, the weights and the family's means. A discrete family's are averaged."""
        if self.quadratic:
            precision = np.exp(-2 * self.log_sd)[:, None]
            return (self.value[:, None] - predictor) * precision, precision[..., None], predictor
        m = predictor.shape[1]
        at = np.vstack([predictor.T, self.log_sd]) if self.family.volatile else predictor.T
        given = self.own, self.value[None], self.size[None]
        if self.family.continuous:
            found = in_blocks(_derivatives, self.family, at, *given)
        else:
            # Two points along each predictor, and the centre. For one, that is Gauss-Hermite.
            square = max(3, m)
            offsets = np.sqrt(square) * np.c_[np.zeros(m), np.eye(m), -np.eye(m)]
            shares = np.r_[1 - m / square, np.full(2 * m, 0.5 / square)]
            nodes = at[:, None] + offsets[..., None] * sd.T[:, None]
            found = shares @ in_blocks(_derivatives, self.family, nodes, *given)
        score, weights, mean = np.split(found.T, [m, m + m * m], axis=1)
        return score, weights.reshape(-1, m, m), mean


class Cells(NamedTuple):
    """Measurements' predictors before their subjects' own deviations, and the prior of those."""

    starts: Int[np.ndarray, " cells"]
    basis: Float[np.ndarray, "n b"]
    expected: Float[np.ndarray, "n M"]
    precision: Float[np.ndarray, "cells q"]
    doubt: Float[np.ndarray, "cells q"]

    def solve(self, likelihood: Likelihood, n_steps: int) -> tuple[np.ndarray, ...]:
        """Newton's method. Gives what the likelihood last did, the pull and the information."""
        starts, basis, expected, precision, doubt = self
        (n, m), b, q = expected.shape, basis.shape[1], precision.shape[1]
        cell, deviation, sd = spread_over(starts, n), np.zeros_like(precision), np.zeros((n, m))
        squares = basis[:, None, :, None, None] * basis[:, None, None, None]
        for done in range(n_steps + 1):
            predictor = expected + np.einsum("nmb,nb->nm", deviation.reshape(-1, m, b)[cell], basis)
            score, weights, mean = likelihood(predictor, sd)
            pull = np.add.reduceat(score[..., None] * basis[:, None], starts).reshape(-1, q)
            curvature = np.add.reduceat(weights[:, :, None, :, None] * squares, starts)
            curvature = curvature.reshape(-1, q, q)
            covariance = np.linalg.inv(curvature + precision[..., None] * np.eye(q))
            step = np.einsum("cqr,cr->cq", covariance, pull - precision * deviation)
            if done == n_steps or (done and np.abs(step).max() < TOLERANCE):
                break
            if not likelihood.family.continuous:
                step /= np.abs(step).max(1, keepdims=True).clip(1)  # A whole one can overshoot.
                spread = covariance + covariance * (precision**2 * doubt)[:, None] @ covariance
                blocks = np.einsum("cmamb->cmab", spread.reshape(-1, m, b, m, b))
                sd = np.sqrt(np.einsum("nmab,na,nb->nm", blocks[cell], basis, basis).clip(0))
            deviation += step
        information = np.einsum("cqr,crq->cq", curvature, covariance) * precision
        return score, weights, mean, pull, information
