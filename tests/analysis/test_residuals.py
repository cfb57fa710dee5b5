"""Residuals, means by period, and the check of trends."""

from dataclasses import replace

import numpy as np
import pytest

import lamb_long as ll
from lamb_long.analysis.describing import subjects
from lamb_long.model.parameters import by_feature


def _changed(fit, name, change):
    """The same draws, with something added to one feature's measurements."""
    panel = fit._panel
    own = panel.feature == [feature.name for feature in panel.schema.features].index(name)
    value = panel.value + own * change(panel.time, panel.subject)
    return ll.Fit(replace(panel, value=value), fit._settings, fit._draws, fit._clustering.labels)


def _bend(time):
    return ((time - 52.5) / 34) ** 2 - 1


def test_fitted_values_are_those_of_the_sampled_random_effects(study):
    fit, position = study.fit, 1
    part = list(by_feature(fit._draws.snapshots, fit._panel.schema))[position]
    effects = fit._draws.subject_draws["random_effects"].mean(("chain", "draw")).to_numpy()
    rows, feature = fit._panel.rows(position), part.feature
    own = effects[fit._panel.subject[rows], part.effect_rows]
    expected = feature.center + feature.scale * (
        own * feature.trend.basis(fit._panel.time[rows])
    ).sum(1)
    expected += fit._panel.varying[rows] @ part.varying_effects.mean(0)[0]
    table = fit.residuals(feature.name)
    assert np.abs(table["fitted"] - expected).mean() < 0.02 * feature.scale
    assert np.allclose(table["observed"] - table["fitted"], table["residual"])
    merged = table.merge(study.visits, left_on=["id", "time"], right_on=["id", "day"])
    assert np.array_equal(merged["observed"], merged[feature.name]) and len(merged) == 360


def test_every_family_fits_its_own_simulation(world):
    means = world.fit.residuals(by_period=True)
    assert len(means) == 9 * 2 * 3
    assert (
        (means["observed"] - means["fitted"]).abs() < 1.2 * (means["upper"] - means["lower"])
    ).all()
    first = world.data[(world.data["time"] == 0)][world.labels == 1]
    rate = means.query("feature == 'poisson' and cluster == 1 and period == 1")["observed"]
    assert rate.item() == pytest.approx(first["poisson"].sum() / first["size"].sum())
    spread = world.fit.residuals().groupby("feature")["standardised"].std()
    assert spread.between(0.8, 1.3).all()
    assert world.fit._findings.misfits == []


def test_a_cluster_off_its_trend_is_named_with_a_remedy(study):
    assert study.fit.summary().misfits.empty
    second = study.fit.labels.to_numpy() == 2
    summary = _changed(study.fit, "idle", lambda t, who: 1500 * _bend(t) * second[who]).summary()
    assert summary.misfits["trend"].to_dict() == {"idle": "quadratic"}
    assert summary.misfits.loc["idle", "cluster"] == 2
    assert any(
        "trend={'idle': 'quadratic'} (--trend idle=quadratic)" in p for p in summary.problems
    )


def test_bends_that_cancel_in_every_mean_are_found(study):
    fit = _changed(study.fit, "idle", lambda t, who: 1500 * _bend(t) * (-1) ** who)
    misfits = fit.summary().misfits
    assert misfits.index.tolist() == ["idle"] and misfits["gap"].isna().all()
    assert "would be missed" in " ".join(fit.summary().problems)


def test_a_shape_that_no_parabola_follows_gets_a_spline(study):
    fit = _changed(study.fit, "idle", lambda t, who: 2000 * np.cos(np.pi * (t - 2.5) / 33))
    assert fit.summary().misfits.loc["idle", "trend"].startswith("spline")


def test_a_sample_of_a_large_cohort_keeps_a_small_cluster_whole(by_hand, monkeypatch):
    monkeypatch.setattr(subjects, "MOST_MEASUREMENTS", 600)
    monkeypatch.setattr(subjects, "LEAST_MEMBERS", 20)
    sample = by_hand([np.repeat([0, 1], [985, 15])] * 20)._findings.sample
    assert (sample.labels == 1).sum() == 15 and 70 < (sample.labels == 0).sum() < 130
    assert np.array_equal(sample.panel.ids, sample.subjects)


def test_a_cross_sectional_value_is_set_against_the_factors(by_hand):
    fit = by_hand([np.repeat([0, 1], 20)] * 20, time=None)
    table = fit.residuals("b")
    assert "time" not in table
    assert abs(np.corrcoef(table["fitted"], fit.factor_scores[1])[0, 1]) > 0.999
