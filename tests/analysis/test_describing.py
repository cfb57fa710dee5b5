"""Markers, portraits, shares of variance, classification and early labels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll
from lamb_long.analysis.describing import early
from lamb_long.analysis.describing.portraits import _trend_word
from lamb_long.analysis.describing.rules import learn_rule
from lamb_long.stats.adaptive_shrinkage import shrink
from tests.support.fits import DEVIATION_SD, LOADING, SD


def test_markers_find_the_level_and_the_trend_with_their_signs(study):
    markers = study.fit.markers().set_index(["cluster", "term", "feature"])
    assert markers.loc[2].loc["level"].index[0] == "shifted"
    assert markers.loc[2].loc["trend"].index[0] == "tilted"
    called = markers.loc[2].query("false_sign_rate < 0.01").index
    assert set(called) == {("level", "shifted"), ("trend", "tilted")}
    assert np.allclose(markers.loc[1, "effect"].add(markers.loc[2, "effect"]), 0, atol=1e-6)
    row = markers.loc[2, "level", "shifted"]
    assert row["lower"] < row["effect"] < row["upper"]
    assert row["effect"] == pytest.approx(8 / np.sqrt(8**2 * 0.24 + 2), rel=0.06)


def test_effects_are_in_standard_deviations_for_known_parameters(world):
    markers = world.fit.markers().query("cluster == 2 and term == 'level'")
    effects = markers.set_index(["feature", "category"])["effect"]
    total = LOADING**2 * (4 * 0.24 + 0.25) + DEVIATION_SD**2 + SD**2
    assert effects["gaussian", ""] == pytest.approx(2 * LOADING / np.sqrt(total), rel=0.05)
    assert effects.index[effects < 0].tolist() == [("categorical", "2")]


def test_a_difference_that_no_factor_carries_is_still_a_marker(by_hand):
    labels = np.repeat([0, 1], 100)
    fit = by_hand([labels] * 20, names=list("abcdefgh"), time=None)
    panel, draws = fit._panel, fit._draws
    value = panel.value + 1.5 * (panel.feature == 2) * (labels[panel.subject] - 0.5)
    snapshots = draws.snapshots.assign(coefficients=0 * draws.snapshots["coefficients"] + 1e-3)
    fit = ll.Fit(replace(panel, value=value), fit._settings, draws._replace(snapshots=snapshots))
    markers = fit.markers().query("cluster == 2")
    assert markers.query("effect > 0.1")["feature"].tolist() == ["c"]


def test_cuts_and_guided_fits_have_markers_under_their_own_names(study):
    assert set(study.fit.cut(3).markers()["cluster"]) == {1, 2, 3}
    guided = study.fit.guided(study.truth.map({1: "calm", 2: "ill"}).iloc[::4])
    assert guided.markers().query("cluster == 'ill'")["feature"].iloc[0] == "shifted"
    assert "Cluster ill: " in str(guided.summary())
    assert "count as certain" in str(guided.classification)


def test_one_cluster_has_no_markers_and_says_what_to_do(null_fit):
    for method in (null_fit.markers, null_fit.how_early):
        with pytest.raises(ll.InputError, match=r"fit\.cut\(2\)"):
            method()
    assert len(null_fit.cut(2).markers()) == 20
    assert np.isnan(null_fit.classification.entropy)


def test_shrinkage_spares_large_estimates_and_silences_noise():
    truth = np.r_[np.full(10, 7.0), np.zeros(990)]
    variances = np.r_[np.ones(999), np.inf]
    found = shrink(truth + np.random.default_rng(0).normal(size=1000), variances)
    assert found.mean[:10].mean() == pytest.approx(7, abs=0.8)
    assert np.abs(found.mean[10:]).mean() < 0.02
    assert np.flatnonzero(found.false_sign_rate < 0.05).tolist() == list(range(10))
    assert np.allclose(found.quantile(0.975)[:10] - found.mean[:10], 1.96, atol=0.15)


def test_the_summary_has_a_sentence_for_each_cluster(study):
    line = next(x for x in str(study.fit.summary()).splitlines() if "Cluster 2:" in x)
    assert set(line.split(": ")[1].rstrip(".").split(", ")) == {"high shifted", "rising tilted"}


@pytest.mark.parametrize(
    ("own", "rest", "word"),
    [(1, -1, "rising"), (-1, -2, "slower-falling"), (2, 1, "faster-rising"), (0.1, -2, "steady")],
)
def test_a_slope_above_the_rest_is_not_called_rising_if_it_falls(own, rest, word):
    assert _trend_word(own - rest, own) == word


def test_variance_explained_is_the_mean_share_of_a_feature(by_hand):
    fit = by_hand([np.repeat([0, 1], 20)] * 20)
    shared = (fit.loadings[1] ** 2).to_numpy().reshape(2, 2).sum(1)
    # Each feature has a level, a slope and noise, each with a variance of 1.
    assert fit.variance_explained.loc[1, "all"] == pytest.approx((shared / (shared + 3)).mean())


def test_classification_follows_the_textbook_formulas(by_hand):
    draws = np.tile(np.repeat([0, 1], [30, 20]), (20, 1))
    draws[:4, :5], draws[4:10, 45:] = 1, 0
    fit = by_hand(draws)
    result, own = fit.classification, np.array([1 - 1 / 30, 1 - 1.5 / 20])
    assert np.allclose(result.matrix, [[own[0], 1 - own[0]], [1 - own[1], own[1]]])
    unsure = stats.entropy([0.2, 0.8], base=2) + stats.entropy([0.3, 0.7], base=2)
    assert result.entropy == pytest.approx(1 - unsure / 10)
    assert np.allclose(result.odds, own / (1 - own) * [19.5 / 30.5, 30.5 / 19.5])
    assert f"{result.entropy:.3f}" in str(result)


def test_early_labels_see_only_early_measurements(study, monkeypatch):
    def by_last_time(panel):
        """Right about the smaller cluster only once a subject has been followed for 50 days."""
        assert (np.diff(panel.feature.astype(int) * len(panel.ids) + panel.subject) >= 0).all()
        last = pd.Series(panel.time).groupby(panel.subject).max().to_numpy()
        return np.eye(2)[np.tile(study.fit.labels - 1, 2) * (last > 50)], None

    monkeypatch.setattr(early.Predictor, "of", lambda clustering: by_last_time)
    result = study.fit.how_early([0, 70])
    assert np.allclose(result.table["agreement"], [0.6, 1])
    assert np.allclose(result.table["measurements"], [1 / 6, 4 / 6])
    assert np.allclose(result.table["largest"], 0.6)
    assert (result.table["rule"] > 0.9).all()
    assert "A short rule at follow-up" in str(result)
    with pytest.raises(ll.InputError, match="follow_up must be"):
        study.fit.how_early([-1])


def test_a_rule_reads_as_it_classifies_and_is_not_flattered_by_noise(by_hand):
    panel = by_hand([np.repeat([0, 1], 50)] * 20, [f"x{k}" for k in range(40)], None)._panel
    seen, names, value = np.ones(len(panel.value), bool), pd.Index([1, 2]), panel.recorded(3)
    rule = learn_rule(panel, seen, (value > 0.3).astype(int), names)
    threshold = rule.lines[0].split()[2].rstrip(":")
    assert rule.lines == (f"x3 ≤ {threshold}: cluster 1", f"x3 > {threshold}: cluster 2")
    assert np.array_equal(value > float(threshold), value > 0.3)
    assert learn_rule(panel, seen, np.arange(100) % 2, names).accuracy < 0.65
