"""Dynamic risks, against importance sampling from the prior, and the plot of one subject."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll
from lamb_long.analysis import risks
from lamb_long.model.hazard import Hazards
from lamb_long.model.parameters import by_feature
from lamb_long.posterior.prediction import Predictor
from tests.support import events
from tests.support.fits import FAMILIES

NEW, CLASSES = events.simulate(seed=1)
WINDOW = {"landmark": 2, "horizon": 4.5}
DEATH = "end[death]"


def test_risks_match_sampling_with_survival_as_evidence(joint_fit):
    """One value of ``b`` leaves the factors in doubt, so four years without an event say much."""
    visit = pd.DataFrame({"id": ["x"], "year": 0.0, "age": 72.0, "b": -1.0})
    with pytest.warns(ll.LambLongWarning, match="no measurement of 3"):
        found = joint_fit.risk(visit, landmark=4, horizon=5.5, interval=0.8).loc["x"]
    fitted, rng = Predictor.of(joint_fit._clustering), np.random.default_rng(0)
    hazards, (term,) = Hazards.of(fitted.snapshots, fitted.schema), fitted.schema.baseline
    b, age = list(by_feature(fitted.snapshots, fitted.schema))[2], np.array([72 - term.center])
    assert b.family.conjugate
    basis, age, parts = b.feature.trend.basis([0])[0], age / term.scale, []
    for s, shares in enumerate(fitted.weights[..., 0]):
        h = rng.choice(len(shares), 3000, p=shares / shares.sum())
        roots = np.linalg.cholesky(np.linalg.inv(fitted.precisions[s, h]))
        factors = fitted.means[s, h] + (roots @ rng.normal(size=(3000, 2, 1)))[..., 0]
        effects = b.means[s, 0] + b.baseline_effects[s, 0] @ age + factors @ b.loadings[s, 0].T
        sd = np.sqrt(b.variances[s, 0] @ basis**2 + np.exp(2 * b.own[0, s]))
        seen = stats.norm.pdf(-1, effects @ basis, sd)
        lived = np.exp(-hazards.cumulative(s, factors, age, [4]).sum((1, 2)))
        chance = hazards.incidence(s, factors, age, [5.5], 4)[..., 0]
        parts.append(np.c_[seen / seen.sum(), lived, chance])
    seen, lived, *chances = np.concatenate(parts).T
    for cause, chance in zip(hazards.event.causes, chances, strict=True):
        risk, *ends = found.loc[cause]
        assert risk == pytest.approx(np.average(chance, weights=seen * lived), abs=0.006)
        below = [np.average(chance < end, weights=seen * lived) for end in ends]
        np.testing.assert_allclose(below, [0.1, 0.9], atol=0.025)
    death = chances[hazards.event.causes.index(DEATH)]
    assert np.average(death, weights=seen) > found.loc[DEATH, "risk"] + 0.05


def test_risks_tell_who_dies_among_new_subjects(joint_fit):
    found = joint_fit.risk(NEW, landmark=0.5, horizon=3)
    assert found.index.names == ["id", "cause"] and list(found) == ["risk", "lower", "upper"]
    fates = NEW.groupby("id").first().query("years > 0.5")
    died = (fates["end"] == "death") & (fates["years"] <= 3)
    risk = found["risk"].unstack()[DEATH][fates.index]
    assert risk.mean() == pytest.approx(died.mean(), abs=0.1)
    assert risk[died].mean() > 1.5 * risk[~died].mean()


def test_later_visits_and_follow_up_do_not_leak_in(joint_fit):
    early = NEW[NEW["year"] <= 2].drop(columns=["years", "end"])
    later = NEW.assign(a=NEW["a"].astype(object).mask(NEW["year"] > 2, ">2"))
    pd.testing.assert_frame_equal(joint_fit.risk(later, **WINDOW), joint_fit.risk(early, **WINDOW))
    assert not joint_fit.risk(early[early["year"] < 2], **WINDOW).equals(
        joint_fit.risk(early, **WINDOW)
    )


def test_fitted_subjects_whose_event_has_come_are_left_out(joint_fit):
    visits = events.simulate()[0]
    with pytest.warns(ll.LambLongWarning, match="whose event came by the landmark"):
        found = joint_fit.risk(**WINDOW)
    free = visits.query("years > 2 or end == 'censored'")
    pd.testing.assert_frame_equal(found, joint_fit.risk(free, **WINDOW))


def test_survival_counts_from_a_delayed_entry(joint_fit):
    fitted = joint_fit._panel
    new = replace(fitted.take([0]), fates=None)
    new = replace(new, time=new.time + 1.5)
    delayed = replace(fitted, fates=fitted.fates._replace(entry=fitted.fates.end / 2))
    assert risks._entries(new, fitted, 3) == [0]
    assert risks._entries(new, delayed, 3) == [1.5]
    assert risks._entries(delayed.take([0]), delayed, 3) == fitted.fates.end[0] / 2


def test_what_the_data_cannot_support_is_warned_of(joint_fit):
    with pytest.warns(ll.LambLongWarning, match="beyond the fit's follow-up"):
        found = joint_fit.risk(NEW[:20], landmark=2, horizon=1e4)
    np.testing.assert_allclose(found["risk"].groupby("id").sum(), 1)
    late = NEW.assign(year=NEW["year"].mask(NEW["id"] == "p003", NEW["year"] + 0.5))
    with pytest.warns(ll.LambLongWarning, match="'p003'.* covariates alone"):
        found = joint_fit.risk(late, landmark=0, horizon=3)
    assert 0 < found.loc[("p003", DEATH), "risk"] < 1


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ((3, 2), "must come after the landmark"),
        (("2", 5), "landmark must be one finite number, in the units of 'year'"),
        ((2, [3, 4]), "horizon must be one finite number"),
        ((-1, 2), "no measurement by the landmark"),
        ((-2, -1), "at risk until 0"),
    ],
)
def test_bad_windows_are_refused(joint_fit, window, message):
    with pytest.raises(ll.InputError, match=message):
        joint_fit.risk(NEW, landmark=window[0], horizon=window[1])


def test_a_fit_without_an_event_has_no_risks(world):
    with pytest.raises(ll.InputError, match="no event"):
        world.fit.risk(**WINDOW)


def test_the_plot_of_a_patient_draws_its_forecast_and_risk(joint_fit):
    own = NEW[NEW["id"] == NEW.query("year == 4")["id"].iloc[0]]
    values, risk = joint_fit.plot.patient(own["id"].iloc[0], NEW, features="a", **WINDOW).axes
    np.testing.assert_allclose(values.collections[1].get_offsets(), own[["year", "a"]])
    times, curve = values.lines[1].get_data()
    expected = joint_fit.forecast(own[own["year"] <= 2], times=times, features="a")
    np.testing.assert_allclose(curve, expected["mean"])
    ends = [line.get_ydata()[-1] for line in risk.lines[:2]]
    np.testing.assert_allclose(ends, joint_fit.risk(own, **WINDOW)["risk"])
    with pytest.raises(ll.InputError, match="no subject 'nobody' in the fit"):
        joint_fit.plot.patient("nobody")


def test_the_plot_of_a_patient_has_every_family_and_needs_no_event(world):
    figure = world.fit.plot.patient(3, landmark=4, features=FAMILIES)
    assert [ax.get_title("left") for ax in figure.axes] == FAMILIES
    own = world.data.query("id == 3")
    rates = figure.axes[FAMILIES.index("poisson")].collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(rates, own["poisson"] / own["size"])
