"""Importance, trajectories, covariate effects, factors and membership, against known truth."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import lamb_long as ll
from lamb_long.families import FAMILIES
from lamb_long.posterior.scores import aligned_factors


def test_importance_finds_the_level_and_the_trend(study):
    assert study.fit.labels.to_dict() == study.truth.to_dict()
    table = study.fit.feature_importance
    assert table.index[:2].tolist() == ["shifted", "tilted"]
    # Between-cluster variance is 0.6 * 0.4 * gap², and the rest of the variance is 2.
    level, trend = 0.24 * 8**2, 0.24 * 0.15**2 * study.visits["day"].var()
    assert table.loc["shifted", "level"] == pytest.approx(level / (level + 2), abs=0.05)
    assert table.loc["tilted", "trend"] == pytest.approx(trend / (trend + 2), abs=0.06)
    assert max(table.loc["shifted", "trend"], table.loc["tilted", "level"]) < 0.03
    assert (table["importance"][2:] < 0.05).all()
    assert table["importance"].between(table["lower"], table["upper"], "neither").all()


def test_importance_by_hand(world):
    between, within = 0.8**2 * 0.24 * 2**2, 0.8**2 / 4 + 0.6**2
    count = world.data["negative_binomial"].mean()
    noise = {
        "gaussian": 1.5**2,
        "student_t": 1.5**2 * 10 / 8,
        "bernoulli": np.pi**2 / 3,
        "categorical": np.pi**2 / 3,
        "binomial": np.pi**2 / 3 / world.data["size"].mean(),
        "negative_binomial": np.log(1 + 1 / count + 0.4),
    }
    found = world.fit.feature_importance["importance"][list(noise)].to_dict()
    assert found == pytest.approx({k: between / (between + within + v) for k, v in noise.items()})


def test_a_slope_that_hardly_varies_is_not_important(by_hand):
    fit = by_hand([[0] * 10 + [1] * 10] * 3)
    fit._draws.snapshots["coefficients"][..., -1] = [0, 1e-3, 0.5, 0]
    fit._draws.snapshots["effect_variance"][:] = [1, 1e-12, 1, 1]
    assert fit.feature_importance.index.tolist() == ["b", "a"]
    assert fit.feature_importance.loc["a", "importance"] < 1e-5


@pytest.mark.parametrize("family", FAMILIES)
def test_trajectories_are_the_means_of_the_measurements(world, family):
    table = world.fit.trajectories(family, times=[1, 7])
    groups = table.groupby(["cluster", "time"])
    assert len(groups) == 4
    for (cluster, time), rows in groups:
        expected = world.expected(family, cluster, time)
        assert rows["mean"].tolist() == pytest.approx(list(expected), rel=0.005, abs=0.005)


def test_sampled_trajectories_cover_the_truth(study):
    table = study.fit.trajectories(["shifted", "tilted"], times=[0, 100], interval=0.999)
    apart = table["cluster"] - 1
    shifted = table["feature"] == "shifted"
    truth = np.where(shifted, 100 + 80 * apart, 0.15 * apart * (table["time"] - 52.5))
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    # A mean of 24 or 36 subjects whose sd is 11 has a 95% interval 7 to 9 wide.
    middle = study.fit.trajectories("shifted", times=52.5)
    assert (middle["upper"] - middle["lower"]).between(4, 14).all()


def test_doubt_about_a_cluster_widens_its_band(by_hand):
    apart, together = [0] * 12 + [1] * 8, [0] * 20
    sure = by_hand([apart] * 10).trajectories("a", times=0)
    unsure = by_hand([apart] * 7 + [together] * 3).trajectories("a", times=0)
    assert unsure.loc[1, ["lower", "upper"]].tolist() == pytest.approx(sorted(sure["mean"]))
    assert unsure.loc[1, "mean"] == pytest.approx(sure["mean"] @ [0.3, 0.7])


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_fixed_effects_are_per_unit_of_the_covariate(study):
    # The ends of so wide an interval need many draws.
    table = study.fit.extend(2500, progress=False).fixed_effects(interval=0.999)
    for pair, truth in {("aged", "age"): 0.2, ("shifted", "dose"): 3}.items():
        assert truth / 3 < table.loc[pair, "lower"] < truth < table.loc[pair, "upper"] < 2 * truth


def test_factors_are_recovered_from_arbitrarily_turned_draws():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(50, 3))
    scores = np.linalg.qr(scores - scores.mean(0))[0] * np.sqrt(50)
    loadings = np.array([[3, 0, 0], [1, 0, 0], [0, 2, 0], [0, -1, 0], [0, 0, 1.0]])
    turns = stats.ortho_group.rvs(3, 30, random_state=rng) * rng.uniform(0.2, 5, (30, 1, 3))
    snapshots = xr.Dataset(
        {
            "factors": (("s", "i", "d"), scores @ turns + rng.normal(size=(30, 1, 3))),
            "coefficients": (("s", "q", "d"), loadings @ np.linalg.inv(turns).swapaxes(1, 2)),
        }
    )
    found = aligned_factors(snapshots)
    np.testing.assert_allclose(found[0], scores, atol=1e-8)
    np.testing.assert_allclose(found[1], loadings, atol=1e-8)


def test_the_first_factor_is_the_clusters(study):
    assert study.fit.factor_scores[1].corr(study.truth) > 0.95
    assert set(study.fit.loadings[1].nlargest(2).index) == {"shifted: level", "tilted: slope"}


def test_membership_draws_undo_label_switching(by_hand):
    usual, moved = np.array([0] * 6 + [1] * 4), np.array([0] * 5 + [1] * 5)
    draws = by_hand([usual, 1 - usual, 2 - usual, 1 - moved]).membership_draws(4)
    assert draws.T.to_numpy().tolist() == (np.array([usual, usual, usual, moved]) + 1).tolist()


def test_membership_draws_average_to_the_membership(by_hand):
    fit = by_hand([[0] * 7 + [1] * 3] * 600 + [[0] * 10] * 400)
    shares = (fit.membership_draws(1000) == 2).mean(axis=1)
    assert shares.tolist() == pytest.approx([0.4 * 0.3] * 7 + [0.6 + 0.4 * 0.3] * 3, abs=0.035)


def test_one_cluster(null_fit):
    assert np.allclose(null_fit.feature_importance, 0)
    assert (null_fit.membership_draws() == 1).all(axis=None)
    assert null_fit.trajectories("shifted", times=50)["mean"].item() == pytest.approx(100, abs=5)
    assert "no subgroups" in str(null_fit.summary())


def test_cross_sectional_fits_have_no_time(by_hand):
    fit = by_hand([[0] * 10 + [1] * 10] * 3, time=None)
    assert fit.trajectories().shape == (4, 6)
    assert fit.fixed_effects().empty
    assert "trend" not in str(fit.summary())
    with pytest.raises(ll.InputError, match="cross-sectional"):
        fit.trajectories(times=[1])


def test_summary_flags_tiny_clusters(by_hand):
    summary = by_hand([[0] * 20 + [1] * 5 + [2] * 4] * 3).summary()
    assert summary.clusters["tiny"].tolist() == [False, False, True]
    assert any("Cluster 3 is tiny" in problem for problem in summary.problems)
    assert "too few to judge convergence" in str(summary)
    assert "rest on 3 states" in str(summary)
    assert "doubtful" not in str(summary)


def test_summary_flags_a_cluster_that_only_gathers_the_undecided(by_hand):
    sides = np.random.default_rng(0).random((40, 6)) < 0.5
    draws = np.c_[np.zeros((40, 20), int), np.ones((40, 20), int), sides]
    draws[:, 0] = 2  # Every draw has a third cluster, but few put the last six in it.
    draws[:10, 40:] = 2
    summary = by_hand(draws).summary()
    assert summary.clusters["size"].tolist()[2] >= 6
    assert [p.split(".")[0] for p in summary.problems if "doubtful" in p] == [
        "Cluster 3 is doubtful"
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.trajectories("gausian"), "Did you mean 'gaussian'"),
        (lambda fit: fit.trajectories([]), "empty"),
        (lambda fit: fit.trajectories(times=["2020-01-01"]), "finite numbers"),
        (lambda fit: fit.trajectories(times=[np.nan]), "finite numbers"),
        (lambda fit: fit.fixed_effects(interval=95), "between 0 and 1"),
        (lambda fit: fit.membership_draws(21), "has 20 draws"),
        (lambda fit: fit.membership_draws(0), "whole number"),
    ],
)
def test_bad_arguments(world, call, message):
    with pytest.raises(ll.InputError, match=message):
        call(world.fit)


def test_a_cut_merges_strays_before_it_merges_clusters(by_hand):
    fit = by_hand([[0] * 12 + [1] * 10 + [9]] * 4)
    assert fit.n_clusters == 3
    assert fit.cut(2).labels.tolist() == [1] * 12 + [2] * 11
