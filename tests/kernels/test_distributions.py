"""The hand-written samplers against SciPy, or against quadrature where SciPy gives up."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from lamb_long.kernels.numerics import distributions, elementary
from lamb_long.kernels.numerics.noise import Noise, normal, uniform
from tests.kernels.monte_carlo import assert_agrees, frequency_z, uniformity_z
from tests.kernels.running import compiled, key, run

COUNT = 100_000


@cache
def sampler(name, *static):
    """A compiled function from scalar parameters to ``COUNT`` draws."""
    draw = getattr(distributions, name)
    return compiled(
        lambda *values: draw(Noise(key(0)), *static, *(jnp.full(COUNT, v) for v in values))
    )


@cache
def truncated(dtype):
    return compiled(
        lambda limit: distributions.normal_below(Noise(key(0)), jnp.full(COUNT, limit, dtype))
    )


def gig_cdf(x, order, a, b):
    """By quadrature in log x, out to where the density has fallen by e^40."""

    def log_density(t):
        return order * t - (np.exp(np.log(a) + t) + np.exp(np.log(b) - t)) / 2

    root = np.sqrt(order**2 + a * b)
    mode = np.log((order + root) / a if order >= 0 else b / (root - order))
    ends = [
        optimize.brentq(lambda t: log_density(t) - log_density(mode) + 40, mode, far)
        for far in (np.log(b) - 60, 60 - np.log(a))
    ]
    grid = np.linspace(*ends, 50_000)
    area = integrate.cumulative_trapezoid(special.softmax(log_density(grid)), initial=0)
    return np.interp(np.log(x), grid, area / area[-1])


@pytest.mark.parametrize("order", [-0.5, -0.2, 3.0])
def test_gig_matches_scipy(order):
    a, b = 3.0, 0.4
    draws = sampler("generalized_inverse_gaussian", order)(a, b)
    edges = stats.geninvgauss(order, np.sqrt(a * b), scale=np.sqrt(b / a)).ppf(np.r_[1:10] / 10)
    assert_agrees(frequency_z(np.bincount(np.searchsorted(edges, draws)), 0.1))


@pytest.mark.parametrize("order", [-0.99, -0.5, -0.2, 0.0, 3.0])
@pytest.mark.parametrize(
    ("a", "b"), [(1.0, 2e-100), (1e-6, 1e-12), (0.2, 0.1), (1.0, 2.0), (1e8, 1e-8), (1e5, 1e6)]
)
def test_gig_matches_quadrature(order, a, b):
    draws = sampler("generalized_inverse_gaussian", order)(a, b)
    assert_agrees(uniformity_z(gig_cdf(draws, order, a, b)))


@pytest.mark.parametrize(("mean", "shape"), [(1e-3, 1.0), (1.0, 1.0), (2.0, 0.05), (1e8, 1.0)])
def test_inverse_gaussian_matches_scipy(mean, shape):
    draws = sampler("inverse_gaussian")(mean, shape)
    assert draws.min() > 0
    assert_agrees(uniformity_z(stats.invgauss(mean / shape, scale=shape).cdf(draws)))


def test_inverse_gaussian_with_an_enormous_mean_is_levy():
    assert_agrees(uniformity_z(stats.levy.cdf(sampler("inverse_gaussian")(1e100, 1.0))))


@pytest.mark.parametrize("shape", [0.05, 0.5, 0.999, 1.0, 2.5, 300.0, 1e8])
def test_gamma_matches_scipy(shape):
    assert_agrees(uniformity_z(stats.loggamma(shape).cdf(sampler("log_gamma")(shape))))
    draws = sampler("redraw_gamma")(-1.0, shape, 0.3)
    assert (draws == -1).mean() < 0.052
    assert_agrees(uniformity_z(stats.gamma(shape, scale=1 / 0.3).cdf(draws[draws != -1])))


@pytest.mark.parametrize("shape", [1e-3, 1e-50])
def test_log_gamma_is_right_where_gamma_would_underflow(shape):
    assert_agrees(uniformity_z(stats.loggamma(shape).cdf(sampler("log_gamma")(shape))))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("limit", [-30.0, -4.0, -0.5, 0.0, 1.5, 40.0])
def test_a_normal_below_a_limit_matches_scipy(limit, dtype):
    draws = truncated(dtype)(np.array(limit, dtype))
    assert draws.dtype == dtype
    assert draws.max() <= limit
    assert_agrees(uniformity_z(stats.truncnorm(-np.inf, limit).cdf(draws.astype(float))))


def test_bad_parameters_give_nan_and_not_a_hang():
    assert np.isnan(sampler("log_gamma")(np.nan)).all()
    assert np.isnan(sampler("generalized_inverse_gaussian", -0.2)(1.0, np.nan)).all()


def test_normal_matches_scipy_and_its_pairs_are_independent():
    draws = run(lambda: normal(key(0), (3, 333_333)))
    assert draws.shape == (3, 333_333)
    assert_agrees(uniformity_z(stats.norm.cdf(draws)))
    first, second = np.split(draws.ravel(), [500_000])
    assert_agrees(uniformity_z(np.arctan2(first[:-1], second) / (2 * np.pi) + 0.5))
    assert_agrees(uniformity_z(stats.chi2(2).cdf(first[:-1] ** 2 + second**2)))


def test_noise_hands_out_each_number_once():
    def draw():
        noise = Noise(key(0), page=1000)
        shapes = [(7,), (30, 30), (), (200,), (50, 100), (90,), (999,)] * 3
        return [[take(shape) for shape in shapes] for take in (noise.normal, noise.uniform)]

    normals, uniforms = (np.concatenate([a.ravel() for a in each]) for each in run(draw))
    both = np.r_[stats.norm.cdf(normals), uniforms]
    assert len(np.unique(both)) == len(both)
    assert_agrees(uniformity_z(both))
    assert abs(np.corrcoef(normals, uniforms)[0, 1]) < 4 / np.sqrt(len(normals))


def test_exp_and_log_are_good_to_rounding():
    x = np.r_[np.linspace(-708, 709, 20_001), np.random.default_rng(0).normal(size=20_000), 0]
    positive = np.r_[np.exp(x), 1 + np.linspace(-1e-9, 1e-9, 101)]
    found = run(lambda x, y: (elementary.exp(x), elementary.log(y)), x, positive)
    np.testing.assert_allclose(found[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(found[1], np.log(positive), rtol=1e-15)
    wrong = run(lambda x: (elementary.exp(x[:1]), elementary.log(x)), np.array([np.nan, np.inf]))
    assert np.isnan(np.concatenate(wrong)).all()


@compiled
def categories(logits):
    running, log_total = distributions.running_weights(jnp.tile(logits[:, None], COUNT))
    return distributions.categorical(Noise(key(0)), running), log_total


@pytest.mark.parametrize(
    "logits",
    [
        [0, 1, -2, 0.5],
        [-np.inf, 0, -1, -np.inf],
        [1e4, 1e4 - 7, -1e4, 1e4],
        [-900, -901, -902, -903],
    ],
)
def test_categorical_matches_the_softmax(logits):
    drawn, log_total = categories(np.array(logits, float))
    np.testing.assert_allclose(log_total, special.logsumexp(logits), rtol=1e-14)
    assert_agrees(frequency_z(np.bincount(drawn, minlength=4), special.softmax(logits)))


def test_metropolis_accepts_at_its_stated_rate_and_rejects_overflow():
    # An overflow inside a ratio can surface as NaN or as an infinity of either sign.
    log_ratio = np.array([-2.0, -0.1, 0.0, 800.0, np.nan, -np.inf, np.inf])
    expected = np.array([np.exp(-2), np.exp(-0.1), 1, 1, 0, 0, 0])
    accept, probability = run(
        lambda ratio: distributions.metropolis(uniform(key(0), ratio.shape), ratio),
        np.tile(log_ratio, (COUNT, 1)),
    )
    np.testing.assert_allclose(probability[0], expected)
    assert_agrees(frequency_z(accept.sum(0), expected, COUNT))
