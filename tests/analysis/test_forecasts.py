"""Forecasts, against integration on a grid and against held-out values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll
from lamb_long.analysis import predictive
from lamb_long.posterior import subject_draws
from tests.support import studies
from tests.support.fits import FAMILIES, _by_hand

KEYS, ENDS = ["id", "time", "dose", "size"], ["mean", "lower", "upper"]


def from_one_feature(world, family, visits, **options):
    with pytest.warns(ll.LambLongWarning, match="no measurement of 7"):
        return world.fit.forecast(visits[[*KEYS, family]], **options)


def assert_matches_grid(found, family, mass, law):
    if isinstance(law, np.ndarray):
        chances = found["mean"].to_numpy().reshape(len(mass), -1)
        return np.testing.assert_allclose(chances, mass @ law.T, atol=0.015)
    np.testing.assert_allclose(found["mean"], mass @ law.mean(), rtol=0.03, atol=0.04)
    for end, tail in (("lower", 0.025), ("upper", 0.975)):
        value = found[end].to_numpy()[:, None]
        if family == "bernoulli":  # Its interval is that of the probability, on a coarse grid.
            np.testing.assert_allclose((mass * (law.mean() < value)).sum(1), tail, atol=0.012)
        else:  # Four standard errors of 2,000 independent draws.
            assert ((mass * law.cdf(value)).sum(1) > tail - 0.014).all()
            assert ((mass * law.cdf(value - 1e-9)).sum(1) < tail + 0.014).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_matches_integration_on_a_grid(world, family):
    visits = world.data[world.data["id"] % 100 == 0]
    times = visits[["id"]].drop_duplicates().assign(time=6.0, dose=1.5, size=7)
    found = from_one_feature(world, family, visits, times=times, features=family)
    exact = world.grid(family, visits)
    assert_matches_grid(found, family, exact.mass.sum(1), exact.law(6, 1.5, 7))


def test_a_feature_that_was_never_measured_follows_the_factors(world):
    visits = world.data[world.data["id"] % 100 == 0]
    times = visits[["id"]].drop_duplicates().assign(time=6.0, dose=0)
    found = from_one_feature(world, "poisson", visits, times=times, features="gaussian")
    exact = world.grid("poisson", visits)
    # Within a cluster, the factor has this share of the variance of a feature's level.
    centres, share = 0.3 + np.array([[-0.8], [0.8]]), 0.4**2 / (0.4**2 + 0.6**2)
    expected = centres + share * (np.linspace(-6, 6, 121) - centres) - 0.6
    np.testing.assert_allclose(found["mean"], (exact.mass * expected).sum((1, 2)), atol=0.03)
    assert found["mean"].std() > 0.4


def test_logged_censored_and_volatile_features_cover_held_out_values():
    """The model's parameters are the truth, and a third of the values lie below the limit."""
    rng, n = np.random.default_rng(0), 600
    labels, who = np.arange(n) % 2, np.arange(n).repeat(7)
    factor = rng.normal(2 * labels - 1, 0.5)
    level, log_sd = factor + rng.normal(0, 0.5, n), 0.3 * factor - 0.5 + rng.normal(0, 0.4, n)
    value = np.exp(rng.normal(level[who], np.exp(log_sd[who]))).clip(0.5)
    data = pd.DataFrame({"id": who, "time": np.tile([0, 1, 2, 4, 5, 6, 3], n), "y": value})

    def truth(panel):
        (y,) = panel.schema.features
        return {
            "coefficients": [[-y.center / y.scale, 1 / y.scale], [-0.5 - np.log(y.scale), 0.3]],
            "effect_variance": [(0.5 / y.scale) ** 2, 0.4**2],
            "parameters": np.empty(0),
        }

    options = dict(transform="log", limits={"y": (0.5, None)}, volatility=True, trend="constant")
    fit = _by_hand(
        data[data["time"] != 3], [labels] * 4, snapshots=truth, families="gaussian", **options
    )
    found, held = fit.forecast(times=3, interval=0.8), value[6::7]
    assert found["lower"].min() == 0.5 < found["mean"].max()
    noisy = log_sd > np.median(log_sd)
    assert np.mean(held > found["upper"]) == pytest.approx(0.09, abs=0.035)
    assert np.mean((held < found["lower"])[found["lower"] > 0.5]) == pytest.approx(0.1, abs=0.05)
    errors = np.log(held / found["mean"])
    assert abs(errors.mean()) < 3 * stats.sem(errors)
    widths = np.log(found["upper"] / found["mean"])
    assert widths[noisy].mean() > 1.5 * widths[~noisy].mean()


def unit_truth(panel):
    """Each level is the factor and a standard normal, and the noise is standard normal."""
    centre, scale = np.array([(f.center, f.scale) for f in panel.schema.features]).T
    return {
        "coefficients": np.c_[-centre / scale, 1 / scale],
        "effect_variance": scale**-2,
        "parameters": -np.log(scale),
    }


def test_forecasts_move_towards_the_last_value_where_noise_lasts():
    rng, n = np.random.default_rng(0), 900
    labels, who, time = np.arange(n) % 2, np.arange(n).repeat(8), np.tile(np.arange(8), n)
    noise = rng.normal(size=(2, n, 8))
    noise[1] = noise[1] @ np.linalg.cholesky(0.8 ** abs(time[:8, None] - time[:8])).T
    values = rng.normal(rng.normal(2 * labels - 1, 0.5), 1, (2, n)).T[who] + noise.reshape(2, -1).T
    data = pd.DataFrame(values, columns=["fresh", "lasting"]).assign(id=who, time=time)
    options = dict(snapshots=unit_truth, families="gaussian", trend="constant")
    fit = _by_hand(data[who < 500], [labels[:500]] * 4, **options)
    with pytest.warns(ll.LambLongWarning, match="beyond the fitted times"):
        found = fit.forecast(data[(who >= 500) & (time < 7)], times=[6, 7, 1000])
    model, ahead, far = found["mean"].to_numpy().reshape(-1, 2, 3).transpose(2, 0, 1)
    held = values[(who >= 500) & (time == 7)]
    fresh, lasting = (held - ahead).std(0) / (held - model).std(0)
    assert fresh == pytest.approx(1, abs=0.01) and lasting < 0.85
    np.testing.assert_allclose(far, model, atol=0.01)


def test_a_trend_is_damped_only_where_it_does_not_go_on():
    """The fit believes in any line, so its own forecast is that of least squares."""
    rng, n = np.random.default_rng(0), 2500
    who, time = np.arange(n).repeat(5), np.tile(np.arange(5), n)
    values = rng.normal(size=(5 * n, 2))
    values[:, 1] += rng.normal(0, 5, n)[who] * time
    data = pd.DataFrame(values, columns=["level", "sloping"]).assign(id=who, time=time)

    def any_line(panel):
        log_sd = -np.log([feature.scale for feature in panel.schema.features])
        return {"effect_variance": np.full(4, 1e4), "parameters": log_sd}

    fitted = data[(who < 500) & (time < 4)]
    fit = _by_hand(fitted, [np.arange(500) % 2] * 4, snapshots=any_line, families="gaussian")
    with pytest.warns(ll.LambLongWarning, match="beyond the fitted times"):
        found = fit.forecast(data[(who >= 500) & (time < 4)], times=[4])
    errors = found["mean"].to_numpy().reshape(-1, 2) - values[(who >= 500) & (time == 4)]
    # A line through four values errs by a variance of 2.5, its last point by 1.7, and the last
    # value itself by 2. The Monte Carlo errors are about 3%.
    level, sloping = errors.var(0)
    assert level < 1.9 and sloping == pytest.approx(2.5, rel=0.1)


def test_intervals_ahead_are_widened_where_the_fit_missed_its_own_last_visits():
    """``steady`` follows the model, and ``falling`` drops in a fifth of the subjects at the end."""
    rng, n = np.random.default_rng(0), 900
    labels, who, time = np.arange(n) % 2, np.arange(n).repeat(4), np.tile(np.arange(4), n)
    values = rng.normal(rng.normal(2 * labels - 1, 0.5), 1, (2, n)).T[who]
    values += rng.normal(size=(4 * n, 2))
    values[:, 1] -= rng.exponential(4, 4 * n) * (time == 3) * (who % 5 == 0)
    data = pd.DataFrame(values, columns=["steady", "falling"]).assign(id=who, time=time)

    options = dict(snapshots=unit_truth, families="gaussian", trend="constant")
    fit = _by_hand(data[who < 500], [labels[:500]] * 4, **options)
    found = fit.forecast(data[(who >= 500) & (time < 3)], times=[2, 3]).set_index(
        ["time", "feature"]
    )
    found = found.sort_index()
    below, above = (
        abs(found[end] - found["mean"]).groupby(level=[0, 1]).mean() for end in ENDS[1:]
    )
    assert below[3, "falling"] > 2 * below[2, "falling"]
    for unchanged in (below[:, "steady"], above[:, "steady"], above[:, "falling"]):
        assert 1 <= round(unchanged[3] / unchanged[2], 9) < 1.2
    held = values[(who >= 500) & (time == 3), 1]
    assert np.mean(held < found.loc[(3, "falling"), "lower"]) == pytest.approx(0.025, abs=0.025)


@pytest.mark.parametrize("method", [{}, studies.VARIATIONAL], ids=["mcmc", "variational"])
def test_a_fit_forecasts_new_subjects_last_visits(mixed_fit, method):
    fit = studies.fit(studies.MIXED | method) if method else mixed_fit
    visits = studies.simulate(seed=1)[0].query("day < 525")
    last = visits.groupby("id").tail(1)
    found = fit.forecast(visits.drop(last.index), times=last.iloc[::-1])
    assert list(found) == ["id", "feature", "time", *ENDS, "level"]
    assert found["level"][:5].tolist() == ["", "", "", "yes", "1"]
    held = last.melt("id", ["weight", "marker", "idle"], "feature").merge(found)
    assert 0.91 < held["value"].between(held["lower"], held["upper"]).mean() < 0.99
    weight = held[held["feature"] == "weight"]
    assert (weight["value"] - weight["mean"]).std() < 1.3 * 80, "the noise's sd is 80"


def test_fitted_subjects_get_the_same_alone_and_in_batches(mixed_fit, monkeypatch):
    everyone = mixed_fit.forecast(times=[100, 400]).set_index("id")
    monkeypatch.setattr(subject_draws, "SUBJECTS_AT_ONCE", 2)
    monkeypatch.setattr(predictive, "VISITS_AT_ONCE", 3)
    some = ["003", "050", "089"]
    found = mixed_fit.forecast(studies.simulate()[0].query("id in @some"), times=[100, 400])
    pd.testing.assert_frame_equal(found.set_index("id"), everyone.loc[some], rtol=1e-6)


def test_without_a_table_covariates_are_carried_and_sizes_are_usual(world):
    own = world.data[world.data["id"] == 1]
    found = world.fit.forecast(own, times=[3, 5])
    table = pd.DataFrame({"id": "1", "time": [3, 5], "dose": own["dose"][:2].to_numpy()})
    given = world.fit.forecast(own, times=table.assign(size=own["size"].median()))
    pd.testing.assert_frame_equal(found, given)
    assert set(found["size"].dropna()) == {own["size"].median()}


def test_times_beyond_the_fit_warn_and_stay_finite(world):
    with pytest.warns(ll.LambLongWarning, match="measured from 0 to 8, and is forecast at -10"):
        found = world.fit.forecast(world.data[:3], times=[4, -1e5])
    assert np.isfinite(found[ENDS]).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": ["soon"]}, "finite numbers, in the units of 'time'"),
        ({"times": 1, "interval": 95}, "between 0 and 1"),
        ({"times": 1, "features": "gausian"}, "'gaussian'"),
        ({"times": 1, "where": {"a": 1}}, "how to read new data"),
        ({"times": pd.DataFrame({"id": [1]})}, "no column 'time'"),
        ({"times": pd.DataFrame({"id": [1, -4], "time": 1})}, "'id' has '-4' in row 1"),
        ({"times": pd.DataFrame({"id": [1, 2], "time": [1, None]})}, "'time' has 'nan' in row 1"),
        ({"times": pd.DataFrame({"id": [1], "time": 1, "dose": "x"})}, "'dose' has 'x' in row 0"),
        ({"times": pd.DataFrame({"id": [1], "time": 1, "size": 0.5})}, "positive whole number"),
    ],
)
def test_bad_requests_are_refused(world, options, message):
    with pytest.raises(ll.InputError, match=message):
        world.fit.forecast(**options)


def test_very_heavy_noise_does_not_drag_a_censored_mean_out_of_the_data():
    value = np.random.default_rng(0).normal(size=60).clip(max=1.5)
    data = pd.DataFrame({"id": np.arange(60) // 3, "time": np.arange(60) % 3, "y": value})
    truth = {
        "coefficients": np.zeros((2, 2)),
        "effect_variance": [1e-6, 1e-6],
        "parameters": np.empty(0),
    }
    truth["coefficients"][1, 0] = 4
    options = dict(
        families="gaussian", limits={"y": (None, 1.5)}, volatility=True, trend="constant"
    )
    fit = _by_hand(data, [np.arange(20) % 2] * 2, snapshots=lambda _: truth, **options)
    assert fit.forecast(times=1)["mean"].between(-1, 0).all()


def test_a_cross_sectional_fit_has_no_forecasts(by_hand):
    with pytest.raises(ll.InputError, match="cross-sectional"):
        by_hand([[0] * 12 + [1] * 8] * 2, time=None).forecast(times=1)
