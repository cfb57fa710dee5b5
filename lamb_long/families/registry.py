"""Every family's entry, and the formulas that they choose from."""

import numpy as np
from jaxtyping import Float

from .entry import Check, Entry, Measured, NormalPredictor, Values

LOGISTIC_VARIANCE = np.pi**2 / 3

_ADVICE = "The {} family needs whole numbers from 0 up: correct it, or use another."
_COUNTS = (
    Check(lambda value: value < 0, "has a negative count", _ADVICE, may_mean_missing=True),
    Check(lambda value: value != np.round(value), "has a count that is not whole", _ADVICE),
)


def _mean_and_sd(value: Values, size: Values) -> tuple[float, float]:
    return float(value.mean()), float(value.std())


def _median_and_deviation(value: Values, size: Values) -> tuple[float, float]:
    center = float(np.median(value))
    deviation = np.abs(value - center)
    # Both factors give the standard deviation of a Gaussian. The median is 0 if most values tie.
    return center, float(1.4826 * np.median(deviation) or 1.2533 * deviation.mean())


def _log_rate(value: Values, size: Values) -> tuple[float, float]:
    """Centred on the overall rate, so that the units of exposure do not matter."""
    return float(np.log((value.sum() + 0.5) / size.sum())), 1.0


def _as_it_is(value: Values, size: Values) -> tuple[float, float]:
    return 0.0, 1.0


def _gaussian_noise(measured: Measured) -> Float[np.ndarray, " S"]:
    return measured.parameters["residual_sd"] ** 2


def _student_noise(measured: Measured) -> Float[np.ndarray, " S"]:
    """The inverse Fisher information, which is finite where the variance is not."""
    df = measured.parameters["degrees_of_freedom"]
    return measured.parameters["residual_sd"] ** 2 * (df + 3) / (df + 1)


def _poisson_noise(measured: Measured) -> float:
    """The variance of the log of a lognormal with the counts' mean and variance."""
    return float(np.log1p(1 / measured.value.mean()))


def _overdispersed_noise(measured: Measured) -> Float[np.ndarray, " S"]:
    return np.log1p(1 / measured.value.mean() + measured.parameters["dispersion"])


def _logistic_noise(measured: Measured) -> float:
    """That of a latent logistic variable for each predictor, averaged over any trials."""
    return float(measured.n_predictors * LOGISTIC_VARIANCE / measured.size.mean())


def _centre(predictor: NormalPredictor) -> Float[np.ndarray, "1 *rest"]:
    return predictor.centre


def _lognormal_mean(predictor: NormalPredictor) -> Float[np.ndarray, "1 *rest"]:
    return np.exp(predictor.centre + predictor.covariance[..., 0, 0] / 2)


def _by_quadrature(predictor: NormalPredictor) -> Float[np.ndarray, "k *rest"]:
    return predictor.integrate()


GAUSSIAN = Entry(
    name="gaussian",
    kernel="Gaussian",
    values="continuous",
    size=None,
    checks=(),
    standardise=_mean_and_sd,
    caution="tails",
    needs_repeats=False,
    scale="value",
    residuals=None,
    noise=_gaussian_noise,
    mean=_centre,
)
STUDENT_T = Entry(
    name="student_t",
    kernel="StudentT",
    values="continuous",
    size=None,
    checks=(),
    standardise=_median_and_deviation,
    caution=None,
    needs_repeats=True,
    scale="value",
    residuals="Student-t",
    noise=_student_noise,
    mean=_centre,
)
POISSON = Entry(
    name="poisson",
    kernel="Poisson",
    values="counts",
    size="exposure",
    checks=_COUNTS,
    standardise=_log_rate,
    caution="overdispersion",
    needs_repeats=False,
    scale="log rate",
    residuals=None,
    noise=_poisson_noise,
    mean=_lognormal_mean,
)
NEGATIVE_BINOMIAL = Entry(
    name="negative_binomial",
    kernel="NegativeBinomial",
    values="counts",
    size="exposure",
    checks=_COUNTS,
    standardise=_log_rate,
    caution=None,
    needs_repeats=False,
    scale="log rate",
    residuals=None,
    noise=_overdispersed_noise,
    mean=_lognormal_mean,
)
BINOMIAL = Entry(
    name="binomial",
    kernel="Binomial",
    values="counts",
    size="trials",
    checks=_COUNTS,
    standardise=_as_it_is,
    caution=None,
    needs_repeats=False,
    scale="log odds",
    residuals=None,
    noise=_logistic_noise,
    mean=_by_quadrature,
)
BERNOULLI = Entry(
    name="bernoulli",
    kernel="Bernoulli",
    values="binary",
    size=None,
    checks=(),
    standardise=_as_it_is,
    caution=None,
    needs_repeats=False,
    scale="log odds",
    residuals=None,
    noise=_logistic_noise,
    mean=_by_quadrature,
)
ORDINAL = Entry(
    name="ordinal",
    kernel="Ordinal",
    values="ordered",
    size=None,
    checks=(),
    standardise=_as_it_is,
    caution=None,
    needs_repeats=False,
    scale="log odds",
    residuals=None,
    noise=_logistic_noise,
    mean=_by_quadrature,
)
CATEGORICAL = Entry(
    name="categorical",
    kernel="Categorical",
    values="unordered",
    size=None,
    checks=(),
    standardise=_as_it_is,
    caution=None,
    needs_repeats=False,
    scale="log odds",
    residuals=None,
    noise=_logistic_noise,
    mean=_by_quadrature,
)

FAMILIES = {
    entry.name: entry
    for entry in (
        GAUSSIAN,
        STUDENT_T,
        POISSON,
        NEGATIVE_BINOMIAL,
        BINOMIAL,
        BERNOULLI,
        ORDINAL,
        CATEGORICAL,
    )
}
