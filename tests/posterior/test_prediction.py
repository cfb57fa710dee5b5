"""Placing new subjects."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.kernels.model.predict import TOLERANCE
from lamb_long.posterior import prediction
from tests.support import studies

pytestmark = pytest.mark.filterwarnings("error::lamb_long.LambLongWarning")
NEW, TRUTH = studies.simulate(seed=1)


@pytest.fixture(scope="module")
def predicted(mixed_fit):
    return mixed_fit.predict(NEW)


def test_new_subjects_join_their_true_clusters(predicted):
    np.testing.assert_allclose(predicted.sum(axis=1), 1)
    assert (predicted.idxmax(axis=1) == TRUTH).all()
    assert predicted.attrs["unfamiliar"] == []


def test_a_subject_gets_the_same_answer_alone_and_in_batches(mixed_fit, monkeypatch):
    early = NEW.groupby("id").head(1).iloc[[0, 45, 60, 80]]
    monkeypatch.setattr(prediction, "SUBJECTS_AT_ONCE", 2)
    together, alone = mixed_fit.predict(early), mixed_fit.predict(early.iloc[[2]])
    assert alone.index.tolist() == ["060"]
    # Newton's method stops when all of a batch are within its tolerance.
    np.testing.assert_allclose(alone, together.loc[["060"]], rtol=TOLERANCE)


def test_features_that_are_left_out_take_their_evidence_with_them(mixed_fit):
    # The second and third clusters have the same weight, so only their sizes tell them apart.
    with pytest.warns(ll.LambLongWarning, match="'marker', 'idle'.* rename 'Marker' to 'marker'"):
        found = mixed_fit.predict(NEW.drop(columns="idle").rename(columns={"marker": "Marker"}))
    found = found.groupby(TRUTH).mean()
    np.testing.assert_allclose(found, [[1, 0, 0], [0, 0.6, 0.4], [0, 0.6, 0.4]], atol=0.1)


def test_one_uninformative_visit_gives_the_clusters_shares(mixed_fit):
    visit = NEW.iloc[[0]].drop(columns=["weight", "marker"])
    with pytest.warns(ll.LambLongWarning, match="2 of the fit's 5 features: 'weight', 'marker'"):
        found = mixed_fit.predict(visit)
    np.testing.assert_allclose(found.iloc[0], np.r_[studies.SIZES] / 90, atol=0.1)


def test_new_subjects_in_another_layout(mixed_fit, predicted):
    features = ["weight", "marker", "idle", "cough", "rash"]
    rows = pd.concat([NEW.assign(kind="raw"), NEW.assign(kind="copy")], ignore_index=True)
    rows = rows.set_axis(rows.index.map("tube {}".format))
    found = mixed_fit.predict(
        rows[features].T, samples=rows.drop(columns=features), where={"kind": "raw"}
    )
    pd.testing.assert_frame_equal(found, predicted)


def test_a_subject_far_from_every_cluster_is_named(mixed_fit, predicted):
    odd = NEW.assign(weight=NEW["weight"] + 5000 * (NEW["id"] == "007"))
    with pytest.warns(ll.LambLongWarning, match=r"1 of 90 subjects resemble no cluster \(007\)"):
        found = mixed_fit.predict(odd)
    assert found.attrs["unfamiliar"] == ["007"]
    np.testing.assert_allclose(found.sum(axis=1), 1)
    pd.testing.assert_frame_equal(found.drop("007"), predicted.drop("007"))


def test_a_bound_that_only_new_data_have_is_evidence_too(gaussian_fit):
    # Only the first cluster's weights lie above 7,400, and only the others' below 7,000.
    visit = pd.DataFrame({"id": ["high", "low"], "day": 100.0, "weight": [">7400", "<7000"]})
    with pytest.warns(ll.LambLongWarning, match="no measurement of 2"):
        first = gaussian_fit.predict(visit)[1]
    assert first["high"] > 0.95 > 0.05 > first["low"]
