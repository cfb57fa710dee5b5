"""Each family's density, derivatives, mean and sampler against SciPy."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from lamb_long.families import FAMILIES
from lamb_long.kernels.numerics.special import gammaln, log_ndtr
from tests.kernels import reference
from tests.kernels.design import Spec
from tests.kernels.generative import PRIORS
from tests.kernels.monte_carlo import assert_agrees, uniformity_z
from tests.kernels.running import run

COUNT = 40_000
CASES = [(name, 0) for name in FAMILIES if name not in ("ordinal", "categorical")]
CASES += [("ordinal", 3), ("ordinal", 5), ("categorical", 4)]
CASES += [
    (f"{variant} {name}", 0)
    for variant in ("censored", "volatile", "volatile censored")
    for name in ("gaussian", "student_t")
]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0]}{case[1] or ''}")
def case(request):
    """Many measurements, each with its own parameters, and what the family makes of them."""
    name, n_levels = request.param
    family, rng = Spec(name, 1, n_levels=n_levels).kernel, np.random.default_rng(0)
    predictor = rng.normal(0.5, 1.5, (family.n_predictors, COUNT))
    if family.volatile:
        predictor = np.r_[predictor, rng.normal(0, 0.5, (1, COUNT))]
    size = np.ones(COUNT)
    if name == "binomial":
        size = rng.integers(1, 60, COUNT).astype(float)
    if name in ("poisson", "negative_binomial"):
        size = rng.uniform(0.2, 20, COUNT)
    own = reference.draw_own(rng, name, n_levels, PRIORS, (COUNT,))
    given = (predictor, size, own)
    y = reference.distribution(name, *given).rvs(random_state=rng).astype(float)
    if family.censored:
        given = (predictor, reference.sides(y), own)

    def evaluate(y, predictor, size, own):
        def log_density(at):
            return family.log_kernel(y, at, size, own) + family.log_normaliser(y, size, own)

        extremes = [jnp.full_like(predictor, end) for end in (-300.0, 300.0)]
        slope = jax.grad(lambda at: log_density(at).sum())
        return {
            "log_density": log_density(predictor),
            "slope": slope(predictor),
            "weights": family.weights(y, predictor, size, own),
            "mean": family.mean(predictor, own),
            "sample": family.sample(jax.random.key(0), predictor, size, own),
            "extremes": [f(at) for at in extremes for f in (log_density, slope)],
        }

    return SimpleNamespace(name=name, y=y, given=given, **run(evaluate, y, *given))


def test_log_density(case):
    expected = reference.log_density(case.name, case.y, *case.given)
    np.testing.assert_allclose(case.log_density, expected, rtol=1e-8, atol=1e-10)


def test_slope(case):
    expected = reference.slope(case.name, case.y, *case.given)
    np.testing.assert_allclose(case.slope, expected, rtol=1e-5, atol=1e-4)


def test_weights(case):
    predictor, size, own = case.given
    if case.name.endswith("student_t") or "volatile" in case.name:
        # These are stand-ins. For an exact value it is the slope over the residual, as in
        # reweighted least squares, and all must be positive definite.
        exact = size == 0 if "censored" in case.name else slice(None)
        expected = case.slope[0] / (case.y - predictor[0])
        np.testing.assert_allclose(case.weights[0, 0, exact], expected[exact], rtol=1e-4, atol=1e-5)
        assert np.linalg.eigvalsh(case.weights.T).min() >= 0
    else:
        step = 0.001 if "censored" in case.name else 0.005

        def slope(shift):
            return reference.slope(case.name, case.y, predictor + shift[:, None], size, own, step)

        shifts = step * np.eye(len(predictor))
        expected = np.stack([slope(-shift) - slope(shift) for shift in shifts]) / (2 * step)
        np.testing.assert_allclose(case.weights, expected, rtol=1e-4, atol=1e-5)


def test_mean(case):
    predictor, _, own = case.given
    frozen = reference.distribution(case.name, predictor, 1, own)
    if isinstance(frozen, reference.Levels):
        expected = frozen.probabilities[case.name == "bernoulli" :]
    else:
        expected = getattr(frozen, "latent", frozen).mean()[None]
    np.testing.assert_allclose(case.mean, expected, rtol=1e-9, atol=1e-14)


def test_sample(case):
    frozen = reference.distribution(case.name, *case.given)
    frozen = getattr(frozen, "latent", frozen)
    levels = frozen.cdf(case.sample)
    if not hasattr(frozen, "pdf"):  # spread each count over its step of the distribution function
        levels -= np.random.default_rng(1).random(COUNT) * np.exp(frozen.logpmf(case.sample))
    assert_agrees(uniformity_z(levels))


def test_special_functions_hold_far_out():
    x, positive = np.r_[-1e4, np.linspace(-60, 40, 1001)], np.geomspace(1e-9, 1e13, 1001)
    found = run(lambda x, y: (log_ndtr(x), gammaln(y)), x, positive)
    np.testing.assert_allclose(found[0], special.log_ndtr(x), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(found[1], special.gammaln(positive), rtol=1e-12, atol=1e-13)


def test_far_predictors_stay_finite(case):
    assert all(np.isfinite(values).all() for values in case.extremes)
