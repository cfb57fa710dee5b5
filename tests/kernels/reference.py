"""Every family written again with SciPy.

``predictor`` and ``own`` lead with an axis of predictors and one of unconstrained parameters.
A continuous family's name may begin with "volatile", "censored" or both.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Levels(NamedTuple):
    """A distribution on 0, 1, ..., with the levels' probabilities along the first axis."""

    probabilities: np.ndarray

    def logpmf(self, y):
        return np.log(sum(p * (y == level) for level, p in enumerate(self.probabilities)))

    def cdf(self, y):
        return sum(p * (y >= level) for level, p in enumerate(self.probabilities))

    def rvs(self, random_state):
        point = random_state.random(self.probabilities.shape[1:])
        return (self.probabilities.cumsum(0)[:-1] < point).sum(0)


LIMITS = (-0.6, 1.3)


class Censored(NamedTuple):
    """A continuous distribution whose values beyond the limits are recorded as the limits."""

    latent: object

    def logpdf(self, y):
        low, high = LIMITS
        beyond = [self.latent.logcdf(low), self.latent.logsf(high)]
        return np.select([y <= low, y >= high], beyond, self.latent.logpdf(y))

    def rvs(self, random_state):
        return self.latent.rvs(random_state=random_state).clip(*LIMITS)


class FollowUp(NamedTuple):
    """Competing exponential times, with axes (m, cause, n, piece) and constant hazards in a piece.

    A subject is watched for ``available`` in each piece, until its first event. A value is its time
    at risk in the piece: positive for the cause that ended it there, and otherwise negative.
    """

    hazard: np.ndarray
    available: np.ndarray

    def logpdf(self, y):
        wait = stats.expon(scale=1 / self.hazard)
        return np.where(y > 0, wait.logpdf(y), wait.logsf(-y))

    def rvs(self, random_state):
        waits = random_state.exponential(1 / self.hazard)
        at_risk = np.minimum(waits.min(1, keepdims=True), self.available)
        ended = (waits == at_risk).any(1, keepdims=True)
        return np.where(waits == at_risk, at_risk, -at_risk) * (ended.cumsum(-1) == ended)


def sides(y):
    """How the kernels are told which values are censored."""
    return 1.0 * (y >= LIMITS[1]) - (y <= LIMITS[0])


def _continuous(family, predictor, own):
    sd = np.exp(predictor[1].clip(-7) if "volatile" in family else own[0])
    if family.endswith("gaussian"):
        latent = stats.norm(predictor[0], sd)
    else:
        latent = stats.t(4 if "censored" in family else 1 + np.exp(own[-1]), predictor[0], sd)
    return Censored(latent) if "censored" in family else latent


def cut_points(own):
    cuts = np.concatenate([np.zeros((1, *own.shape[1:])), np.exp(own).cumsum(0)])
    return cuts - cuts.mean(0)


def distribution(family, predictor, size, own):
    """The distribution of measurements, as a frozen SciPy distribution or as ``Levels``."""
    linear = predictor[0]
    if family.endswith(("gaussian", "student_t")):
        return _continuous(family, predictor, own)
    match family:
        case "bernoulli":
            return Levels(special.expit(np.stack([-linear, linear])))
        case "binomial":
            return stats.binom(np.asarray(size, int), special.expit(linear))
        case "poisson":
            return stats.poisson(size * np.exp(linear))
        case "hazard":
            return FollowUp(np.exp(linear.clip(-300, 300)), size)
        case "negative_binomial":
            dispersion = np.exp(own[0])
            return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * size * np.exp(linear)))
        case "ordinal":
            edges = cut_points(own) - linear
            from_below = np.diff(stats.logistic.cdf(edges), axis=0, prepend=0, append=1)
            from_above = -np.diff(stats.logistic.sf(edges), axis=0, prepend=1, append=0)
            return Levels(np.where(linear > 0, from_below, from_above))  # whichever does not cancel
        case "categorical":
            return Levels(special.softmax(np.stack([0 * linear, *predictor]), axis=0))


def log_density(family, y, predictor, size, own):
    frozen = distribution(family, predictor, size, own)
    return frozen.logpdf(y) if hasattr(frozen, "logpdf") else frozen.logpmf(y)


def slope(family, y, predictor, size, own, step=1e-4):
    """The derivative of the log density in each predictor, by central differences."""
    shifts = step * np.eye(len(predictor)).reshape(len(predictor), -1, *[1] * (predictor.ndim - 1))
    above, below = (
        np.stack([log_density(family, y, predictor + sign * s, size, own) for s in shifts])
        for sign in (1, -1)
    )
    return (above - below) / (2 * step)


def gamma(rng, prior, shape):
    return rng.gamma(prior[0], 1 / prior[1], shape)


def draw_own(rng, family, n_levels, priors, shape):
    """A family's unconstrained parameters, from their prior."""
    rows = []
    if family.endswith(("gaussian", "student_t")) and "volatile" not in family:
        rows.append(np.log(gamma(rng, priors.residual_precision, shape) ** -0.5))
    if family.endswith("student_t") and "censored" not in family:
        rows.append(np.log(gamma(rng, priors.degrees_of_freedom, shape)))
    if family == "negative_binomial":
        rows.append(rng.normal(*priors.log_dispersion, shape))
    if family == "ordinal":
        rows.extend(rng.normal(*priors.log_cut_gap, (n_levels - 2, *shape)))
    return np.reshape(rows, (len(rows), *shape))
