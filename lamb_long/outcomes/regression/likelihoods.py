"""Log likelihoods summed over each subject's possible clusters, with exact derivatives.

A subject's term is log Σ_k q_k f_k. With w_k ∝ q_k f_k, and s_k and I_k the score and information
if the cluster were known, the score is E_w[s] and the information E_w[I] − Var_w[s] (Louis 1982).
Coefficients are flattened by rows. The first cluster, and the first level, is the reference.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

Vector = Float[np.ndarray, " p"]
#: Log odds and log hazards stop here, far beyond any estimate, so that no trial step overflows.
LIMIT = 60.0
ENTRIES_AT_ONCE = 4_000_000
MOST_BASELINE_STEPS, BASELINE_TOLERANCE = 500, 1e-10


class Value(NamedTuple):
    """A log likelihood and its derivatives at one point."""

    log_likelihood: float
    score: Vector
    information: Float[np.ndarray, "p p"]


class Likelihood(Protocol):
    """Its coefficients are a table, with a row for each cluster or level but the first."""

    shape: tuple[int, int]

    def __call__(self, coefficients: Vector) -> Value: ...


def _chances(
    design: Float[np.ndarray, "n p"], coefficients: Float[np.ndarray, "m p"]
) -> Float[np.ndarray, "n m+1"]:
    logits = np.zeros((len(coefficients) + 1, len(design)))
    logits[1:] = coefficients @ design.T
    odds = np.exp(np.maximum(logits - logits.max(0), -LIMIT))
    return (odds / odds.sum(0)).T


def _squares(
    design: Float[np.ndarray, "n p"], vectors: Float[np.ndarray, "n m"]
) -> Float[np.ndarray, "m*p m*p"]:
    """Σ (v ⊗ x)(v ⊗ x)'."""
    size = design.shape[1] * vectors.shape[1]
    total, step = np.zeros((size, size)), ENTRIES_AT_ONCE // size + 1
    for first in range(0, len(design), step):
        rows = slice(first, first + step)
        products = (vectors[rows].T[:, None] * design[rows].T).reshape(size, -1)
        total += products @ products.T
    return total


def _blocks(
    design: Float[np.ndarray, "n p"], vectors: Float[np.ndarray, "n m"]
) -> Float[np.ndarray, "m*p m*p"]:
    """Σ diag(v) ⊗ xx'."""
    return linalg.block_diag(*((design.T * column) @ design for column in vectors.T))


class Membership:
    """A multinomial logit for the cluster, given each subject's likelihood in each."""

    def __init__(
        self, evidence: Float[np.ndarray, "n K"], covariates: Float[np.ndarray, "n c"]
    ) -> None:
        self._evidence = np.asfortranarray(evidence)
        self._design = np.asfortranarray(np.c_[np.ones(len(evidence)), covariates])
        self.shape = evidence.shape[1] - 1, self._design.shape[1]

    def posterior(self, coefficients: Vector) -> Float[np.ndarray, "n K"]:
        """The probabilities of the clusters, given the measurements and the covariates."""
        joint = self._evidence * _chances(self._design, coefficients.reshape(self.shape))
        return joint / joint.sum(1, keepdims=True)

    def __call__(self, coefficients: Vector) -> Value:
        x, prior = self._design, _chances(self._design, coefficients.reshape(self.shape))
        total = (self._evidence * prior).sum(1, keepdims=True)
        prior, posterior = prior[:, 1:], (self._evidence * prior / total)[:, 1:]
        information = _blocks(x, prior - posterior) - _squares(x, prior) + _squares(x, posterior)
        return Value(np.log(total).sum(), ((posterior - prior).T @ x).ravel(), information)


class _Rows:
    """One row for each subject and cluster that it may be in: its dummies, then its covariates."""

    def __init__(
        self, chances: Float[np.ndarray, "n K"], covariates: Float[np.ndarray, "n c"]
    ) -> None:
        self.subject, cluster = np.nonzero(chances)
        self.log_chance = np.log(chances[self.subject, cluster])
        dummies = cluster[:, None] == np.arange(1, chances.shape[1])
        self.design = np.asfortranarray(np.c_[dummies, covariates[self.subject]])
        self._starts = np.searchsorted(self.subject, np.arange(len(chances)))
        self.by_subject = summing(self.subject, len(chances))

    def weigh(self, log_density: Float[np.ndarray, " rows"]) -> tuple[float, np.ndarray]:
        """The log likelihood, and each row's probability once the outcome is seen."""
        logs = self.log_chance + log_density
        top = np.maximum.reduceat(logs, self._starts)
        weights = np.exp(logs - top[self.subject])
        total = np.bincount(self.subject, weights)
        return (top + np.log(total)).sum(), weights / total[self.subject]


def summing(groups: Int[np.ndarray, " n"], count: int) -> sparse.csc_array:
    """The matrix that adds up rows by their group."""
    n = len(groups)
    return sparse.csc_array((np.ones(n), groups, np.arange(n + 1)), shape=(count, n))


class Levels:
    """A multinomial logit for an outcome's level. The last coefficient of a row is its constant."""

    def __init__(
        self,
        chances: Float[np.ndarray, "n K"],
        covariates: Float[np.ndarray, "n c"],
        codes: Int[np.ndarray, " n"],
    ) -> None:
        self._rows = _Rows(chances, np.c_[covariates, np.ones(len(codes))])
        self._codes = codes[self._rows.subject]
        self.shape = int(codes.max()), self._rows.design.shape[1]

    def __call__(self, coefficients: Vector) -> Value:
        rows, x = self._rows, self._rows.design
        chances = _chances(x, coefficients.reshape(self.shape))
        total, weights = rows.weigh(np.log(chances[np.arange(len(x)), self._codes]))
        chances, weights = chances[:, 1:], weights[:, None]
        residuals = (self._codes[:, None] == np.arange(1, self.shape[0] + 1)) - chances
        scores = np.hstack([rows.by_subject @ (x.T * r).T for r in (weights * residuals).T])
        root = np.sqrt(weights)
        known = _blocks(x, weights * chances) - _squares(x, root * chances)
        missing = _squares(x, root * residuals) - scores.T @ scores
        return Value(total, scores.sum(0), known - missing)


class Hazards:
    """Cox's model, with Breslow's baseline hazard maximised out.

    The cumulative hazards Λ at the times of events have a tridiagonal information, so profiling
    them out takes time in proportion to the subjects.
    """

    def __init__(
        self,
        chances: Float[np.ndarray, "n K"],
        covariates: Float[np.ndarray, "n c"],
        times: Float[np.ndarray, " n"],
        events: Float[np.ndarray, " n"],
    ) -> None:
        self._rows = rows = _Rows(chances, covariates)
        distinct, self._deaths = np.unique(times[events == 1], return_counts=True)
        #: How many times of events each subject was at risk for.
        self._passed = np.searchsorted(distinct, times, side="right")
        self._events = events[rows.subject]
        self._weights = np.exp(rows.log_chance)
        self.shape = 1, rows.design.shape[1]

    def _baseline(self, linear: Float[np.ndarray, " rows"]) -> tuple[float, np.ndarray]:
        """The log likelihood and the hazard's jumps, by EM from the last point's weights."""
        risk, passed = np.exp(linear), self._passed[self._rows.subject]
        for _ in range(MOST_BASELINE_STEPS):
            at_risk = np.bincount(passed, self._weights * risk)[:0:-1].cumsum()[::-1]
            jumps, before = self._deaths / at_risk, self._weights
            exposure = np.append(0, jumps.cumsum())[passed] * risk
            total, self._weights = self._rows.weigh(self._events * linear - exposure)
            if np.abs(self._weights - before).max() < BASELINE_TOLERANCE:
                break
        return total + float(self._deaths @ np.log(jumps)), jumps

    def __call__(self, coefficients: Vector) -> Value:
        rows, x = self._rows, self._rows.design
        linear = np.clip(x @ coefficients, -LIMIT, LIMIT)
        total, jumps = self._baseline(linear)
        risk, weights, passed = np.exp(linear), self._weights, self._passed[rows.subject]
        exposure = np.append(0, jumps.cumsum())[passed] * risk
        residuals = self._events - exposure
        scores = rows.by_subject @ (x.T * (weights * residuals)).T
        information = (x.T * (weights * (exposure - residuals**2))) @ x + scores.T @ scores

        excess = risk - np.bincount(rows.subject, weights * risk)[rows.subject]
        by_time = summing(passed, len(jumps) + 1)
        crossed = (by_time @ (x.T * (weights * (risk + excess * residuals))).T)[1:]
        steps = self._deaths / jumps**2
        diagonal = steps + np.append(steps[1:], 0) - (by_time @ (weights * excess**2))[1:]
        bands = np.stack([-steps, diagonal, -np.roll(steps, -1)])
        information -= crossed.T @ linalg.solve_banded((1, 1), bands, crossed)
        return Value(total, scores.sum(0), information)
