"""The distribution of a measurement given its linear predictor: one class a family.

Each has an entry in ``lamb_long.families``, with all that needs no JAX.

Methods work elementwise. ``predictor`` has a leading axis of ``n_predictors`` and
``parameters`` one of ``n_parameters``, on an unconstrained scale. ``size`` is the number of
trials or the exposure, and 1 for the other families. A continuous family has two variants:

- ``censored``: ``size`` is -1 where y is only an upper bound, 1 where it is a lower one, else 0.
- ``volatile``: log σ is not a parameter but a further, last row of ``predictor``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..numerics.elementary import exp, log
from ..numerics.linalg import barrier, total
from ..numerics.special import gammaln, log_ndtr, softplus, softplus_pair
from .priors import Hyperparameters, Pair

Values = Float[Array, "..."]
Predictor = Float[Array, "M ..."]
Parameters = Float[Array, "P ..."]

#: A volatile subject whose values never change would otherwise drive σ to zero.
LEAST_LOG_SD = -7.0
#: The degrees of freedom of a censored t, whose distribution function is then algebraic.
CENSORED_DF = 4.0
#: The normal prior of log σ for a single censored value: a small share of the feature's variance,
#: yet enough to make the limit a slope that proposals can follow, and not a wall.
SINGLE_LOG_SD = (-1.7, 0.1)


def _normal_prior(x: Values, prior: Pair) -> Values:
    return -(((x - prior[0]) / prior[1]) ** 2) / 2


def _log_of_gamma_prior(x: Values, prior: Pair) -> Values:
    return prior[0] * x - prior[1] * jnp.exp(x)


@dataclass(frozen=True)
class Family(ABC):
    """A likelihood, the prior of its own parameters, and how to report and simulate it."""

    n_levels: int = 0
    censored: bool = False
    volatile: bool = False
    #: Each subject has one value, which cannot tell σ from ω. See ``SINGLE_LOG_SD``.
    single: bool = False
    continuous: ClassVar[bool] = False
    #: ``size`` multiplies the mean, so it can absorb the predictor's centre.
    has_exposure: ClassVar[bool] = False
    #: The link is a logit, so the data may say little about the predictor's scale.
    logit: ClassVar[bool] = False
    #: ``log_kernel`` is no difference of large terms, so single precision is enough for it.
    well_conditioned: ClassVar[bool] = True

    @property
    def conjugate(self) -> bool:
        """The likelihood is Gaussian in the predictor, so sums can stand for the data."""
        return False

    @property
    def n_predictors(self) -> int:
        """How many predictors follow a trend."""
        return 1

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """What ``report`` returns, row by row."""
        return ()

    @property
    def n_parameters(self) -> int:
        return len(self.parameter_names)

    @property
    def fixed_parameters(self) -> dict[str, float]:
        """Those that this variant holds at a value, on their natural scale."""
        return {}

    @abstractmethod
    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        """The terms of the log density that involve the predictor."""

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        """The rest of the log density."""
        return jnp.zeros_like(y)

    @abstractmethod
    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        """Simulate measurements."""

    @abstractmethod
    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "k ..."]:
        """The expected value at size 1, or each level's probability if there are levels."""

    def log_prior(self, own: Parameters, hyper: Hyperparameters) -> Values:
        """The log prior density of the unconstrained parameters, up to a constant."""
        return jnp.zeros(own.shape[1:])

    def report(self, own: Parameters) -> Float[Array, "k ..."]:
        """The parameters on their natural scale."""
        return jnp.exp(own)

    def unconstrain(self, reported: Float[np.ndarray, "k ..."]) -> Float[np.ndarray, "P ..."]:
        """The inverse of ``report``."""
        return np.log(reported)

    def weights(
        self, y: Values, predictor: Predictor, size: Values, own: Parameters
    ) -> Float[Array, "M M ..."]:
        """Minus the Hessian in the predictor, or a positive stand-in for it."""
        score = jax.grad(lambda at: self.log_kernel(y, at, size, own).sum())
        axes = jnp.eye(len(predictor)).reshape(len(predictor), -1, *[1] * (predictor.ndim - 1))
        tangents = [jnp.broadcast_to(axis, predictor.shape) for axis in axes]
        return -jnp.stack([jax.jvp(score, (predictor,), (t,))[1] for t in tangents])


class Gaussian(Family):
    """y = ξ + σz, with z standard normal. Its parameter is log σ."""

    continuous = True

    @property
    def conjugate(self) -> bool:
        return not (self.censored or self.volatile)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return () if self.volatile else ("residual_sd",)

    def _log_shape(self, z: Values, own: Parameters) -> Values:
        """log f(z), less ``_log_height``."""
        return -(z**2) / 2

    def _log_height(self, own: Parameters) -> Values:
        """log f(0)."""
        return -jnp.log(2 * jnp.pi) / 2

    def _log_cdf(self, z: Values) -> Values:
        return log_ndtr(z)

    def _reweighting(self, z: Values, own: Parameters) -> Values:
        """-f'(z) / (z f(z)): positive, where the Hessian may change sign at outliers."""
        return jnp.ones_like(z)

    def _noise(self, key: PRNGKeyArray, shape: tuple[int, ...], own: Parameters) -> Values:
        return jax.random.normal(key, shape)

    def _log_sd(self, predictor: Predictor, own: Parameters) -> Values:
        return jnp.maximum(predictor[1], LEAST_LOG_SD) if self.volatile else own[0]

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        log_sd = self._log_sd(predictor, own)
        z = (y - predictor[0]) * barrier(jnp.exp(-log_sd))
        exact = self._log_shape(z, own) - (log_sd if self.volatile else 0)
        return jnp.where(size == 0, exact, self._log_cdf(-size * z)) if self.censored else exact

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        exact = jnp.zeros_like(y) + (self._log_height(own) - (0 if self.volatile else own[0]))
        return jnp.where(size == 0, exact, 0) if self.censored else exact

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        """Simulate measurements as they are before any censoring."""
        noise = self._noise(key, predictor.shape[1:], own)
        return predictor[0] + jnp.exp(self._log_sd(predictor, own)) * noise

    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "1 ..."]:
        return predictor[:1]

    def log_prior(self, own: Parameters, hyper: Hyperparameters) -> Values:
        if self.volatile:
            return super().log_prior(own, hyper)
        if self.single:
            return _normal_prior(own[0], jnp.array(SINGLE_LOG_SD))
        return _log_of_gamma_prior(-2 * own[0], hyper.residual_precision)

    def weights(
        self, y: Values, predictor: Predictor, size: Values, own: Parameters
    ) -> Float[Array, "M M ..."]:
        log_sd = self._log_sd(predictor, own)
        z = (y - predictor[0]) * jnp.exp(-log_sd)
        weight = self._reweighting(z, own)
        if self.censored:  # -(log F)'' = h (h - f'/f), with h = f/F; bounded, as a t's is < 0.
            z = -size * z
            h = jnp.exp(self._log_shape(z, own) + self._log_height(own) - self._log_cdf(z))
            beyond = jnp.maximum(h * (h + z * weight), jnp.where(z < 0, weight / 2, 0))
            weight = jnp.where(size == 0, weight, beyond)
        in_mean = weight * jnp.exp(-2 * log_sd)
        if not self.volatile:
            return in_mean[None, None]
        # As in the Gaussian's Fisher information: 2 about log σ, and nothing shared with the mean.
        zero = jnp.zeros_like(in_mean)
        return jnp.stack([jnp.stack([in_mean, zero]), jnp.stack([zero, 2 * weight])])


class StudentT(Gaussian):
    """y = ξ + σz, with z ~ t(ν). Its parameters are log σ and, unless censored, log(ν - 1)."""

    @property
    def conjugate(self) -> bool:
        return False

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return super().parameter_names + (() if self.censored else ("degrees_of_freedom",))

    @property
    def fixed_parameters(self) -> dict[str, float]:
        return {"degrees_of_freedom": CENSORED_DF} if self.censored else {}

    def degrees_of_freedom(self, own: Parameters) -> Values:
        """ν."""
        return jnp.asarray(CENSORED_DF) if self.censored else 1 + jnp.exp(own[-1])

    def _log_shape(self, z: Values, own: Parameters) -> Values:
        df = self.degrees_of_freedom(own)
        power, inverse = barrier((-(df + 1) / 2, 1 / df))
        return power * log(1 + z**2 * inverse)

    def _log_height(self, own: Parameters) -> Values:
        df = self.degrees_of_freedom(own)
        return gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df * jnp.pi) / 2

    def _log_cdf(self, z: Values) -> Values:
        # F = r²(3 - r)/4 with r = 1 + z/√(4 + z²), which is written so as not to cancel.
        root = jnp.sqrt(CENSORED_DF + z**2)
        small = CENSORED_DF / (root * (root + jnp.where(z < 0, -z, z)))
        r = jnp.where(z < 0, small, 2 - small)
        return log(r**2 * (3 - r) / 4)

    def _reweighting(self, z: Values, own: Parameters) -> Values:
        df = self.degrees_of_freedom(own)
        return (df + 1) / (df + z**2)

    def _noise(self, key: PRNGKeyArray, shape: tuple[int, ...], own: Parameters) -> Values:
        return jax.random.t(key, self.degrees_of_freedom(own), shape)

    def log_prior(self, own: Parameters, hyper: Hyperparameters) -> Values:
        tails = 0 if self.censored else _log_of_gamma_prior(own[-1], hyper.degrees_of_freedom)
        return super().log_prior(own, hyper) + tails

    def report(self, own: Parameters) -> Float[Array, "k ..."]:
        return jnp.exp(own) if self.censored else jnp.exp(own).at[-1].add(1)

    def unconstrain(self, reported: Float[np.ndarray, "k ..."]) -> Float[np.ndarray, "P ..."]:
        return np.log(reported if self.censored else [*reported[:-1], reported[-1] - 1])


class Bernoulli(Family):
    """Logit link."""

    logit = True

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        return y * predictor[0] - size * softplus(predictor[0])

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        return jax.random.bernoulli(key, jax.nn.sigmoid(predictor[0])).astype(float)

    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "1 ..."]:
        return jax.nn.sigmoid(predictor)


class Binomial(Bernoulli):
    """Logit link, with ``size`` trials."""

    well_conditioned = False

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        return gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        return jax.random.binomial(key, size, jax.nn.sigmoid(predictor[0]))


class Poisson(Family):
    """Log link, with exposure ``size``."""

    has_exposure = True
    well_conditioned = False

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        return y * predictor[0] - size * exp(predictor[0])

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        return y * jnp.log(size) - gammaln(y + 1)

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        return jax.random.poisson(key, size * jnp.exp(predictor[0])).astype(float)

    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "1 ..."]:
        return jnp.exp(predictor)


class NegativeBinomial(Poisson):
    """Log link, variance μ + φμ². Its parameter is log φ."""

    well_conditioned = True

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("dispersion",)

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        up, down = softplus_pair(predictor[0] + jnp.log(size) + own[0])
        return -y * down - barrier(jnp.exp(-own[0])) * up

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        shape = jnp.exp(-own[0])
        return gammaln(y + shape) - gammaln(shape) - gammaln(y + 1)

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        frailty_key, count_key = jax.random.split(key)
        frailty = jax.random.loggamma(frailty_key, jnp.exp(-own[0]), predictor.shape[1:]) + own[0]
        return super().sample(count_key, predictor + frailty, size, own)

    def log_prior(self, own: Parameters, hyper: Hyperparameters) -> Values:
        return _normal_prior(own[0], hyper.log_dispersion)


class Ordinal(Family):
    """Cumulative logit. Its parameters are the log gaps between cut points that average zero."""

    logit = True

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return ("cut_point",) * (self.n_levels - 1)

    @property
    def n_parameters(self) -> int:
        return self.n_levels - 2

    def report(self, own: Parameters) -> Float[Array, "cuts ..."]:
        below = jnp.tri(self.n_levels - 1, self.n_parameters, -1, float)  # JAX 0.10 gives float32
        return jnp.tensordot(below - below.mean(0), jnp.exp(own), 1, precision="highest")

    def unconstrain(self, reported: Float[np.ndarray, "cuts ..."]) -> Float[np.ndarray, "P ..."]:
        return np.log(np.diff(reported, axis=0))

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        # σ(b) - σ(a) = σ(b) σ(-a) (1 - e^(a-b)), and the last factor is free of the predictor.
        cuts = self.report(own)
        above = sum(jnp.where(y == level, cut, 0) for level, cut in enumerate(cuts))
        below = sum(jnp.where(y == level + 1, cut, 0) for level, cut in enumerate(cuts))
        under_top = jnp.where(y < len(cuts), softplus(predictor[0] - above), 0)
        return -under_top - jnp.where(y > 0, softplus(below - predictor[0]), 0)

    def log_normaliser(self, y: Values, size: Values, own: Parameters) -> Values:
        gaps = jnp.log(-jnp.expm1(-jnp.exp(own)))
        terms = (jnp.where(y == level + 1, gap, 0) for level, gap in enumerate(gaps))
        return sum(terms, jnp.zeros_like(y))

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        latent = predictor + jax.random.logistic(key, predictor.shape)
        return (latent > self.report(own)).sum(0).astype(float)

    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "levels ..."]:
        return jnp.diff(jax.nn.sigmoid(self.report(own) - predictor), axis=0, prepend=0, append=1)

    def log_prior(self, own: Parameters, hyper: Hyperparameters) -> Values:
        return total(_normal_prior(own, hyper.log_cut_gap))


class Categorical(Family):
    """Multinomial logit: each level but the first has its own predictor and random effects."""

    logit = True

    @property
    def n_predictors(self) -> int:
        return self.n_levels - 1

    @staticmethod
    def _logits(predictor: Predictor) -> Float[Array, "levels ..."]:
        return jnp.concatenate([jnp.zeros_like(predictor[:1]), predictor])

    def log_kernel(self, y: Values, predictor: Predictor, size: Values, own: Parameters) -> Values:
        top = jnp.zeros_like(predictor[0])
        for logit in jax.lax.stop_gradient(predictor):
            top = jnp.maximum(top, logit)
        chosen = sum(jnp.where(y == level + 1, logit, 0) for level, logit in enumerate(predictor))
        return chosen - top - log(exp(-top) + total(exp(predictor - top)))

    def sample(
        self, key: PRNGKeyArray, predictor: Predictor, size: Values, own: Parameters
    ) -> Values:
        return jax.random.categorical(key, self._logits(predictor), axis=0).astype(float)

    def mean(self, predictor: Predictor, own: Parameters) -> Float[Array, "levels ..."]:
        return jax.nn.softmax(self._logits(predictor), axis=0)
