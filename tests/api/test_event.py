"""A joint fit: what it finds, and how it goes with the rest of a fit's methods."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.analysis.event import CAVEAT
from lamb_long.inference.mcmc import runs
from lamb_long.model.hazard import Hazards
from lamb_long.posterior import marginal
from lamb_long.report.methods import methods_paragraph
from tests.support import events, studies

VISITS, TRUTH = events.simulate()
PEOPLE = VISITS.drop_duplicates("id")
DEATH = {"time": "years", "event": "end", "event_value": "death", "censored_value": "censored"}
quiet = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")


def test_the_clusters_and_the_true_hazard_ratios_are_found(joint_fit):
    assert joint_fit.labels.to_dict() == TRUTH.to_dict()
    ages = joint_fit.event.hazard_ratios.set_index("cause")
    assert ages.loc["end[death]", "lower"] > 1
    assert ages.loc["end[death]", "lower"] < np.exp(events.AGE_EFFECT) < ages["upper"].iloc[0]
    features = joint_fit.event.features.set_index(["cause", "feature", "term"])
    clear = features[(features["lower"] > 1) | (features["upper"] < 1)]
    assert clear.index.tolist() == [("end[death]", name, "level") for name in ("a", "b", "marker")]
    # The level of b is minus the severity, with noise of sd 0.3.
    assert (
        clear["lower"].iloc[1]
        < np.exp(-events.SEVERITY_EFFECT / 1.09**0.5)
        < clear["upper"].iloc[1]
    )


def test_incidence_follows_what_was_observed(joint_fit):
    incidence, survival = joint_fit.event.incidence, joint_fit.event.survival
    for table in (incidence, survival):
        seen = table[table["at_risk"] >= 20]
        assert len(seen) > 30 and (seen["mean"] - seen["observed"]).abs().mean() < 0.025
    ended = incidence.groupby(["cluster", "time"])["mean"].sum().to_numpy()
    np.testing.assert_allclose(ended + survival["mean"], 1)
    early = PEOPLE[(PEOPLE["id"].map(TRUTH) == 2)].eval("years <= 2 and end == 'death'").mean()
    at = incidence.set_index(["cause", "cluster", "time"])["observed"]
    assert at["end[death]", 2, 2.0] == pytest.approx(early)  # Nobody is censored by then.


def test_cuts_groupings_and_guided_fits_have_their_own_curves(joint_fit):
    whole = joint_fit.cut(1).event.survival["mean"]
    guided = joint_fit.guided(TRUTH[::6].map({1: "mild", 2: "severe"}))
    for fit in (joint_fit.cut(3), joint_fit.grouping(1), guided):
        counts = fit.event.counts
        assert counts["subjects"].to_dict() == fit.labels.value_counts().to_dict()
        curves = fit.event.survival.pivot(index="time", columns="cluster", values="mean")
        np.testing.assert_allclose(curves @ counts["subjects"] / 160, whole, atol=0.01)
        assert np.ptp(curves.loc[2.0]) > 0.15


@quiet
def test_a_checkpoint_resumes_and_a_saved_fit_extends(joint_fit, tmp_path, monkeypatch):
    path = tmp_path / "chains.npz"
    events.fit(VISITS, 100, checkpoint=path).save(tmp_path / "fit.nc")
    monkeypatch.delattr(runs, "initial_states")
    resumed, loaded = events.fit(VISITS, 100, checkpoint=path), ll.load(tmp_path / "fit.nc")
    studies.assert_same_draws(resumed, loaded)
    assert str(resumed.event) == str(loaded.event)
    longer = loaded.extend(400, progress=False)._draws.posterior["log_hazard_ratio"]
    np.testing.assert_array_equal(longer, joint_fit._draws.posterior["log_hazard_ratio"])
    with pytest.raises(ll.InputError, match="from other data"):
        events.fit(VISITS.assign(years=VISITS["years"] + 0.001), 100, checkpoint=path)


@quiet
def test_refits_assays_and_many_fits_keep_the_event(joint_fit):
    assert (joint_fit.stability(n_refits=1, num_samples=50, progress=False).table["ari"] == 1).all()
    assays = {
        "x": VISITS.drop(columns=["b", "idle"]),
        "y": VISITS[["id", "year", "age", "b", "idle"]],
    }
    jobs = [{"data": assays}, {"data": VISITS, "method": "variational", "num_warmup": None}]
    options = events.OPTIONS | events.SHORT
    merged, refused = ll.fit_many([jobs[0] | {"num_samples": 100}, jobs[1]], **options)
    pd.testing.assert_frame_equal(merged.event.counts, joint_fit.event.counts)
    assert merged.event.features["feature"][0] == "x:a"
    assert isinstance(refused, ll.InputError) and "cannot model an event" in str(refused)


def test_new_subjects_are_placed_by_their_features_alone(joint_fit):
    visits, truth = events.simulate(seed=1)
    placed = joint_fit.predict(visits)
    assert placed.idxmax(axis=1).to_dict() == truth.to_dict()
    pd.testing.assert_frame_equal(placed, joint_fit.predict(visits.drop(columns=["years", "end"])))
    assert joint_fit.how_early([0]).table["agreement"].item() == 1


def test_testing_the_same_event_is_called_circular(joint_fit):
    renamed = PEOPLE.assign(days=365 * PEOPLE["years"], gone=1 * (PEOPLE["end"] == "death"))
    with pytest.warns(ll.LambLongWarning) as caught:
        joint_fit.survival(renamed, **DEATH | {"time": "days"})
        joint_fit.association(renamed, outcome="gone")
    said = [str(each.message)[:6] for each in caught if "circular" in str(each.message)]
    assert said == ["'days'", "'gone'"]
    other = renamed.assign(bmi=np.random.default_rng(0).normal(size=160))[["id", "gone", "bmi"]]
    joint_fit.association(other, outcome="bmi")
    assert set(joint_fit.describe(other).p_values.index) == {"age", "bmi"}


def test_the_event_is_part_of_a_subjects_likelihood(joint_fit, monkeypatch):
    """The features all but fix the factors, so the event adds about its density at those."""
    posterior, panel = joint_fit._findings.posterior, joint_fit._panel
    some = posterior.draws.snapshots.isel(snapshot=[-1])
    both = marginal.subject_log_likelihood(posterior, some)[0]
    monkeypatch.setattr(marginal, "_follow_up", lambda *_: np.zeros((1, 1, 160)))
    added = both - marginal.subject_log_likelihood(posterior, some)[0]
    known = some["factors"].to_numpy()[0], np.zeros((160, 2, 2)), panel.baseline, panel.fates
    expected = Hazards.of(some, panel.schema).log_likelihood(0, *known)
    assert np.corrcoef(added, expected)[0, 1] > 0.95
    assert added.mean() == pytest.approx(expected.mean(), abs=0.1)


def test_the_summary_methods_and_export_tell_of_the_event(joint_fit):
    summary = " ".join(str(joint_fit.summary()).split())
    assert "71 events of end[death], 29 events of end[transplant]" in summary and CAVEAT in summary
    methods = methods_paragraph(joint_fit._findings)
    assert "cause-specific hazard that was log-linear in the factors and in age" in methods
    assert "log_hazard_ratio" in joint_fit.to_arviz().posterior


def test_a_fit_without_an_event_has_none_to_plot(study):
    assert study.fit.event is None
    with pytest.raises(ll.InputError, match="no event"):
        study.fit.plot.event()
