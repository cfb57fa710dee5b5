"""Log likelihoods summed over each subject's possible clusters, with exact derivatives.

A subject's term is log Σ_k q_k f_k. With w_k ∝ q_k f_k, and s_k and I_k the score and information
if the cluster were known, the score is E_w[s] and the information E_w[I] − Var_w[s] (Louis 1982).
Coefficients are flattened by rows. The first cluster, and the first level, is the reference.

If the probabilities are ``imputed``, they have seen the response already. The term is then
Σ_k q_k log f_k, which is what the log likelihood on the true clusters is expected to be.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

Vector = Float[np.ndarray, " p"]
#: Log odds and log hazards stop here, far beyond any estimate, so that no trial step overflows.
LIMIT = 60.0
ENTRIES_AT_ONCE = 4_000_000


class Value(NamedTuple):
    """A log likelihood and its derivatives at one point."""

    log_likelihood: float
    score: Vector
    information: Float[np.ndarray, "p p"]


class Scores(NamedTuple):
    """The score of each subject in each cluster that it may be in, and the chance of that."""

    rows: "Rows"
    shares: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows p"]

    @property
    def posterior(self) -> Float[np.ndarray, "n K"]:
        """The shares as a table. One that is possible stays above 0, and so keeps its row."""
        table = np.zeros(self.rows.shape)
        table[self.rows.subject, self.rows.cluster] = np.maximum(self.shares, 1e-300)
        return table

    def means(self, values: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "n m"]:
        """Each subject's expectation."""
        return self.rows.by_subject @ (self.shares[:, None] * values)

    def levers(self, values: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "rows m"]:
        """The derivative of the weighted sum of those, by the log of each row's share."""
        centred = values - self.means(values)[self.rows.subject]
        return (self.rows.weights * self.shares)[:, None] * centred


class Likelihood(Protocol):
    """Its coefficients are a table, with a row for each cluster or level but the first."""

    shape: tuple[int, int]

    def __call__(self, coefficients: Vector) -> Value: ...

    def scores(self, coefficients: Vector) -> Scores: ...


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


def _outer(
    vectors: Float[np.ndarray, "n m"], design: Float[np.ndarray, "n p"]
) -> Float[np.ndarray, "n m*p"]:
    """Each row's v ⊗ x."""
    return (vectors[:, :, None] * design[:, None]).reshape(len(design), -1)


def summing(groups: Int[np.ndarray, " n"], count: int) -> sparse.csc_array:
    """The matrix that adds up rows by their group."""
    n = len(groups)
    return sparse.csc_array((np.ones(n), groups, np.arange(n + 1)), shape=(count, n))


class Rows:
    """One row for each subject and cluster that it may be in, with the subject's weight."""

    def __init__(
        self, chances: Float[np.ndarray, "n K"], weights: Float[np.ndarray, " n"], imputed: bool
    ) -> None:
        self.subject, self.cluster = np.nonzero(chances)
        self.shape, self.imputed = chances.shape, imputed or len(self.subject) == len(chances)
        self.chances, self.weights = chances[self.subject, self.cluster], weights[self.subject]
        self.by_subject = summing(self.subject, len(chances))
        self._log_chances = np.log(self.chances)
        self._starts = np.searchsorted(self.subject, np.arange(len(chances)))

    def design(self, covariates: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "rows K-1+c"]:
        """The clusters' dummies, then the covariates."""
        dummies = self.cluster[:, None] == np.arange(1, self.shape[1])
        return np.asfortranarray(np.c_[dummies, covariates[self.subject]])

    def weigh(self, log_density: Float[np.ndarray, " rows"]) -> tuple[float, np.ndarray]:
        """The log likelihood, and each row's probability once the outcome is seen."""
        if self.imputed:
            return float((self.weights * self.chances) @ log_density), self.chances
        logs = self._log_chances + log_density
        top = np.maximum.reduceat(logs, self._starts)
        shares = np.exp(logs - top[self.subject])
        total = np.bincount(self.subject, shares)
        return self.weights[self._starts] @ (top + np.log(total)), shares / total[self.subject]


class Membership:
    """A multinomial logit for the cluster, given each subject's likelihood in each."""

    def __init__(
        self,
        evidence: Float[np.ndarray, "n K"],
        covariates: Float[np.ndarray, "n c"],
        weights: Float[np.ndarray, " n"],
        imputed: bool = False,
    ) -> None:
        self._evidence, self._weights = np.asfortranarray(evidence), weights
        self._design = np.asfortranarray(np.c_[np.ones(len(evidence)), covariates])
        self._imputed = imputed
        self.shape = evidence.shape[1] - 1, self._design.shape[1]

    def _both(self, coefficients: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The prior, the posterior, and each subject's log likelihood."""
        prior = _chances(self._design, coefficients.reshape(self.shape))
        if self._imputed:
            return prior, self._evidence, (self._evidence * np.log(prior)).sum(1)
        total = (self._evidence * prior).sum(1)
        return prior, self._evidence * prior / total[:, None], np.log(total)

    def posterior(self, coefficients: Vector) -> Float[np.ndarray, "n K"]:
        """The probabilities of the clusters, given the measurements and the covariates."""
        return self._both(coefficients)[1]

    def subject_scores(self, coefficients: Vector) -> Float[np.ndarray, "n p"]:
        """Each subject's part of the score."""
        prior, posterior, _ = self._both(coefficients)
        return _outer(self._weights[:, None] * (posterior - prior)[:, 1:], self._design)

    def scores(self, coefficients: Vector) -> Scores:
        prior, posterior, _ = self._both(coefficients)
        rows = Rows(posterior, self._weights, True)
        residuals = (np.eye(prior.shape[1])[rows.cluster] - prior[rows.subject])[:, 1:]
        return Scores(rows, rows.chances, _outer(residuals, self._design[rows.subject]))

    def __call__(self, coefficients: Vector) -> Value:
        x, weights = self._design, self._weights[:, None]
        prior, posterior, logs = self._both(coefficients)
        prior, posterior, root = prior[:, 1:], posterior[:, 1:], np.sqrt(weights)
        information = _blocks(x, weights * prior) - _squares(x, root * prior)
        if not self._imputed:
            information -= _blocks(x, weights * posterior) - _squares(x, root * posterior)
        score = (weights * (posterior - prior)).T @ x
        return Value(float(self._weights @ logs), score.ravel(), information)


class Levels:
    """A multinomial logit for an outcome's level. The last coefficient of a row is its constant."""

    def __init__(
        self,
        chances: Float[np.ndarray, "n K"],
        covariates: Float[np.ndarray, "n c"],
        codes: Int[np.ndarray, " n"],
        weights: Float[np.ndarray, " n"],
        imputed: bool = False,
    ) -> None:
        self._rows, self._weights = Rows(chances, weights, imputed), weights
        self._design = self._rows.design(np.c_[covariates, np.ones(len(codes))])
        self._codes = codes[self._rows.subject]
        self.shape = int(codes.max()), self._design.shape[1]

    def _fitted(self, coefficients: Vector) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The log likelihood; and the rows' shares, and chances and residuals of the levels."""
        chances = _chances(self._design, coefficients.reshape(self.shape))
        total, shares = self._rows.weigh(np.log(chances[np.arange(len(chances)), self._codes]))
        residuals = (self._codes[:, None] == np.arange(1, self.shape[0] + 1)) - chances[:, 1:]
        return total, shares, chances[:, 1:], residuals

    def scores(self, coefficients: Vector) -> Scores:
        _, shares, _, residuals = self._fitted(coefficients)
        return Scores(self._rows, shares, _outer(residuals, self._design))

    def __call__(self, coefficients: Vector) -> Value:
        rows, x = self._rows, self._design
        total, shares, chances, residuals = self._fitted(coefficients)
        mass = (rows.weights * shares)[:, None]
        scores = np.hstack([rows.by_subject @ (x.T * (shares * r)).T for r in residuals.T])
        information = _blocks(x, mass * chances) - _squares(x, np.sqrt(mass) * chances)
        if not rows.imputed:
            information -= _squares(x, np.sqrt(mass) * residuals)
            information += (scores.T * self._weights) @ scores
        return Value(total, self._weights @ scores, information)
