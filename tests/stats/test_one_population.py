"""The test against one population, on clouds whose truth is known."""

import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

from lamb_long.stats import one_population
from lamb_long.stats.clouds import principal_components
from lamb_long.stats.one_population import Comparison, log_concave
from lamb_long.stats.valleys import best_line, mixture_gain, valley_weight

#: The last two break the simulation's assumptions.
ONE_POPULATION = {
    "flat": lambda rng, n: np.c_[rng.uniform(0, 9, n), rng.normal(size=n)],
    "flat both ways": lambda rng, n: rng.uniform(size=(n, 2)) * [3, 1],
    "lognormal": lambda rng, n: np.c_[rng.lognormal(size=n), rng.normal(size=n)],
    "heavy in six dimensions": lambda rng, n: stats.multivariate_t(np.zeros(6), df=3).rvs(n, rng),
}


@pytest.fixture(autouse=True)
def fewer_simulations(monkeypatch):
    monkeypatch.setattr(one_population, "MOST_SIMULATED", 199)


def two_groups(rng, sizes, distance):
    """The groups lie across a stronger gradient."""
    group = np.repeat([0, 1], sizes)
    return rng.normal(size=(len(group), 2)) * [6, 1] + np.outer(group, [0, distance]), group


@pytest.mark.parametrize("shape", ONE_POPULATION)
def test_one_population_is_seldom_rejected(shape):
    clouds = [ONE_POPULATION[shape](np.random.default_rng(seed), 30) for seed in range(50)]
    p_values = np.array([Comparison(cloud, 5).gap_p_value for cloud in clouds])
    assert (p_values <= 0.05).sum() <= stats.binom.ppf(0.995, 50, 0.05)
    if shape == "flat both ways":
        assert stats.kstest(p_values, "uniform").pvalue > 0.005


def test_a_gap_is_found_and_its_sides_are_the_groups():
    points, group = two_groups(np.random.default_rng(0), (12, 12), 11)
    comparison = Comparison(points, 5)
    assert comparison.gap_p_value <= 0.02
    assert abs(np.corrcoef(comparison.sides, group)[0, 1]) == pytest.approx(1)


def test_a_rare_far_group_shows_in_the_mixture():
    points = two_groups(np.random.default_rng(0), (200, 8), 11)[0]
    assert Comparison(points, 5).mixture_p_value <= 0.01


def test_given_sides_are_tested_and_not_the_best_ones():
    points, group = two_groups(np.random.default_rng(1), (30, 30), 9)
    assert Comparison(points, 5, group == 1).gap_p_value <= 0.02
    assert Comparison(points, 5, points[:, 0] > 0).gap_p_value > 0.2


def test_groups_that_differ_in_slant_show_in_the_mixture_alone():
    rng = np.random.default_rng(2)
    points = rng.normal(size=(160, 2)) * np.repeat([[4, 0.5], [0.5, 4]], 80, axis=0)
    comparison = Comparison(points, 5)
    assert comparison.mixture_p_value <= 0.01 < 0.2 < comparison.gap_p_value
    assert Comparison(ONE_POPULATION["flat"](rng, 160), 5).mixture_p_value > 0.05


def test_power_grows_with_the_cohort():
    rng = np.random.default_rng(3)
    small, large = (Comparison(rng.normal(size=(n, 2)), 5).power(4, 0.05) for n in (20, 200))
    assert small < 0.5 < 0.9 < large


def test_identical_points_are_one_population():
    comparison = Comparison(np.ones((12, 2)), 3)
    assert (comparison.gap_p_value, comparison.mixture_p_value) == (1, 1)
    assert comparison.power(4, 0.05) == 0


def test_the_log_concave_fit_keeps_skew_and_fills_gaps():
    rng, levels = np.random.default_rng(4), np.array([0.1, 0.5, 0.9])
    skewed = log_concave(rng.exponential(size=4000))
    np.testing.assert_allclose(skewed(levels), stats.expon.ppf(levels), atol=0.12)
    filled = log_concave(rng.normal(size=4000) + 12 * rng.integers(2, size=4000))
    assert np.ptp(np.diff(filled(np.linspace(0.2, 0.8, 7)))) < 0.2


def test_the_valley_is_that_of_the_true_density():
    line = stats.zscore(
        np.add.outer([-2.5, 2.5], stats.norm.ppf(np.arange(1, 1000) / 1000)).ravel()
    )
    depth = np.log(stats.norm.pdf(0) / (2 * stats.norm.pdf(2.5)))
    assert valley_weight(line[None], 5)[0] == pytest.approx(999 * depth, rel=0.03)


def test_the_mixtures_are_those_of_scikit_learn():
    points, _ = two_groups(np.random.default_rng(5), (600, 400), 6)
    white = principal_components(points)[0]
    one, tied, full = (
        GaussianMixture(k, covariance_type=kind, n_init=4, random_state=0).fit(white)
        for k, kind in ((1, "full"), (2, "tied"), (2, "full"))
    )
    gain = len(white) * (full.score(white) - one.score(white))
    assert mixture_gain(white.T[None])[0] == pytest.approx(gain, rel=0.01)
    line = white @ np.diff(tied.means_, axis=0)[0]
    assert abs(np.corrcoef(best_line(white.T[None], 5)[0], line)[0, 1]) > 0.999
