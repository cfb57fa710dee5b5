"""Placing new subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special, stats

import lamb_long as ll
from lamb_long.data import prepare_new
from lamb_long.data.panel.trends import build_trend
from lamb_long.posterior import prediction
from tests.support import studies
from tests.support.fits import FAMILIES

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
    np.testing.assert_allclose(alone, together.loc[["060"]], rtol=1e-9)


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


def test_a_new_subjects_posterior_is_that_of_one_dense_gaussian(by_hand, monkeypatch):
    fit, rng = by_hand([[0] * 12 + [1] * 8] * 2, list("abc")), np.random.default_rng(0)
    # The middle feature's trend puts it in a group of its own, ahead of the others.
    a, b, c = fit._panel.schema.features
    flat = replace(b, trend=build_trend("constant", np.arange(3.0), "b"))
    schema, d = replace(fit._panel.schema, features=(a, flat, c)), 3
    snapshots = xr.Dataset(
        {
            "coefficients": (("snapshot", "effect", "regressor"), rng.normal(size=(2, 5, 1 + d))),
            "effect_variance": (("snapshot", "effect"), rng.uniform(0.2, 2, (2, 5))),
            "varying_effects": (("snapshot", "predictor", "term"), np.zeros((2, 3, 0))),
            "parameters": (("snapshot", "parameter"), rng.normal(-0.5, 0.3, (2, 3))),
        }
    )
    roots = rng.normal(size=(2, 3, d, d))
    predictor = prediction.Predictor(
        *(schema, ll.Priors(), None, snapshots),
        means=rng.normal(size=(2, 3, d)),
        precisions=roots @ roots.mT + np.eye(d),
        weights=np.array([[12, 8, 0.7], [20, 0, 1.3]])[..., None],
        matches=None,
        rule=None,
    )
    visits = pd.DataFrame(rng.normal(size=(12, 3)), columns=list("abc"))
    visits = visits.assign(id=np.repeat(range(6), [1, 2, 3, 1, 3, 2]), time=rng.uniform(0, 2, 12))
    visits.loc[visits["id"] == 1, "c"] = np.nan
    panel = prepare_new(schema, visits)
    monkeypatch.setattr(prediction, "SUBJECTS_AT_ONCE", 3)
    batches = list(predictor.posteriors(panel))
    assert [batch.ids.tolist() for batch in batches] == [[0, 1, 2], [3, 4, 5]]

    for draw, subject in np.ndindex(2, 6):
        found, place = batches[subject // 3], subject % 3
        state, own = snapshots.isel(snapshot=draw), visits[visits["id"] == subject]
        seen = [(f, own.dropna(subset=f.name)) for f in schema.features]
        y = np.concatenate([(rows[f.name] - f.center) / f.scale for f, rows in seen])
        bases = [f.trend.basis(rows["time"].to_numpy()) for f, rows in seen]
        noise = np.repeat(np.exp(2 * state["parameters"].values), list(map(len, bases)))
        # The unknowns are the factors, then all the random effects.
        design = np.c_[np.zeros((len(y), d)), linalg.block_diag(*bases)]
        loadings, densities, distances = np.r_[np.eye(d), state["coefficients"][:, 1:]], [], []
        for h in range(3):
            mean = np.r_[np.zeros(d), state["coefficients"][:, 0]]
            mean += loadings @ predictor.means[draw, h]
            prior = loadings @ np.linalg.solve(predictor.precisions[draw, h], loadings.T)
            prior += np.diag(np.r_[np.zeros(d), state["effect_variance"]])
            marginal = design @ prior @ design.T + np.diag(noise)
            densities.append(stats.multivariate_normal(design @ mean, marginal).logpdf(y))
            pull = np.linalg.solve(marginal, y - design @ mean)
            distances.append(pull @ (y - design @ mean) - pull**2 @ noise)
            if not predictor.weights[draw, h]:
                continue
            gain = np.linalg.solve(marginal, design @ prior).T
            mean, covariance = mean + gain @ (y - design @ mean), prior - gain @ design @ prior

            at, effects = (draw, h, place), dict(found.effects())
            parts = zip(*(effects[k] for k in range(3)), strict=True)
            offsets, gains, blocks = ([part[draw, place] for part in each] for each in parts)
            slopes = np.r_[np.eye(d), *gains]
            centre = np.r_[np.zeros(d), *offsets] + slopes @ found.factor_mean[at]
            np.testing.assert_allclose(centre, mean, atol=1e-9)
            joint = slopes @ found.factor_covariance[at] @ slopes.T
            joint += linalg.block_diag(np.zeros((d, d)), *blocks)
            np.testing.assert_allclose(joint, covariance, atol=1e-9)
        weights = predictor.weights[draw, :, 0] * special.softmax(densities)
        np.testing.assert_allclose(found.weights[draw, :, place], weights / weights.sum())
        nearest = np.min(distances[:2], where=weights[:2] > 0, initial=np.inf)
        assert predictor._distance(found)[draw, place] == pytest.approx(nearest)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_the_probabilities_of_integration_on_a_grid(world, family):
    visits = world.data[world.data["id"] % 25 == 0]
    with pytest.warns(ll.LambLongWarning, match="no measurement of 7"):
        found = world.fit.predict(visits[["id", "time", "dose", "size", family]])[1]
    exact = world.grid(family, visits).mass[:, 0].sum(1)
    assert exact.std() > 0.15
    np.testing.assert_allclose(found, exact, atol=1e-5 if family == "gaussian" else 0.03)
