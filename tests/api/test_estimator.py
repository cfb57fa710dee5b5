"""The scikit-learn estimator. `benchmarks.estimator_checks` has the checks that compile."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import lamb_long as ll
from lamb_long import api
from lamb_long.data import prepare
from tests.api.test_cross_sectional import table

CUBE = np.random.default_rng(0).normal(size=(12, 3, 2))


def test_a_pipeline_finds_places_and_scores_subjects():
    (rows, truth), (new, new_truth) = table(0), table(1)
    model = ll.LambLong(
        options={"num_chains": 1, "num_warmup": 200, "num_samples": 200}, random_state=0
    )
    pipeline = clone(make_pipeline(StandardScaler(), model)).set_output(transform="pandas")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ll.LambLongWarning)  # The chain is short.
        assert pipeline.fit_predict(rows[::-1]).tolist() == (truth[::-1] - 1).tolist()
    pipeline = pickle.loads(pickle.dumps(pipeline))
    fit = pipeline[-1].fit_
    assert fit.labels.to_dict() == truth.to_dict()
    new.iloc[5] = np.nan
    with pytest.warns(ll.LambLongWarning, match="subject s05"):
        labels, probability = pipeline.predict(new[::-1]), pipeline.predict_proba(new)
    assert labels.tolist() == (new_truth.mask(new.index == "s05", 0)[::-1] - 1).tolist()
    np.testing.assert_allclose(probability.sum(1), np.where(np.arange(80) == 5, np.nan, 1))
    scores, fitted = pipeline.transform(rows[::-1]).loc[rows.index], fit.factor_scores
    # The fitted scores are means of draws, whose variance is what the scores lack of 1.
    error = np.sqrt((1 - fitted.var(ddof=0)) / fit._draws.snapshots.sizes["snapshot"])
    assert (np.sqrt(((scores.to_numpy() - fitted) ** 2).mean()) < 3 * error).all()


@pytest.fixture
def calls(monkeypatch, by_hand):
    """What `fit` is given. It puts the first 7 of the subjects 0 to 10 in one cluster."""
    made, result = [], by_hand([[0] * 7 + [1] * 4] * 4)
    monkeypatch.setattr(api, "fit", lambda data, **given: made.append((data, given)) or result)
    return made


def test_a_3d_array_is_subjects_by_times_by_features(calls):
    values = np.ma.masked_array(CUBE, np.zeros(CUBE.shape, bool))
    values[11], values[2, 1, 0] = np.ma.masked, np.ma.masked
    model = ll.LambLong(2, times=[0, 7, 28], options={"trend": "constant"}, random_state=5)
    assert model.fit_predict(values).tolist() == [0] * 7 + [1] * 4 + [-1]
    assert (model.n_features_in_, model.n_clusters_) == (2, 2)
    ((data, given),) = calls
    assert (given["seed"], given["n_clusters"], given["trend"]) == (5, 2, "constant")
    panel = prepare(data, id=given["id"], time=given["time"])
    assert len(panel.value) == 65
    found = data.set_index([given["id"], given["time"]])
    assert found.loc[(4, 28), "x1"] == CUBE[4, 2, 1]
    for other in (CUBE[:, :2], CUBE[:, 0]):
        with pytest.raises(ll.InputError, match="subjects by 3 times by features, as in the fit"):
            model.predict(other)
    with pytest.raises(ValueError, match="expecting 2 features"):
        model.predict(CUBE[..., :1])


def test_a_frame_keeps_its_types_and_may_repeat_its_index(calls):
    frame = pd.DataFrame({"a": CUBE[:11, 0, 0], "b": pd.Categorical([*"xyzxyzxyzxy"])}, [3] * 11)
    assert ll.LambLong().fit(frame).labels_.tolist() == [0] * 7 + [1] * 4
    pd.testing.assert_frame_equal(calls[0][0], frame.reset_index(drop=True))


@pytest.mark.parametrize(
    ("parameters", "values", "message"),
    [
        ({"times": [0, 1]}, CUBE, "subjects by 2 times by features"),
        ({"times": [0, 1, 2]}, CUBE[:, 0], "subjects by 3 times by features"),
        ({"times": ["a", "b", "c"]}, CUBE, "list of numbers"),
        ({}, CUBE[None], "subjects by times by features"),
        ({"options": {"seed": 1}}, CUBE, "Remove 'seed'"),
        ({"options": "spline"}, CUBE, "must be a dict"),
    ],
)
def test_refusals_leave_it_unfitted(parameters, values, message, nothing_compiles):
    model = ll.LambLong(**parameters)
    with pytest.raises(ll.InputError, match=message):
        model.fit(values)
    with pytest.raises(NotFittedError):
        model.predict(values)


@pytest.mark.parametrize(
    "name",
    [
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "set_params",
        "mixin_order",
        "estimators_unfitted",
        "estimators_empty_data_messages",
        "estimator_sparse_array",
        "complex_data",
        "fit1d",
        "fit2d_1sample",
    ],
)
def test_scikit_learns_checks_that_need_no_fit(name, nothing_compiles):
    getattr(estimator_checks, f"check_{name}")("LambLong", ll.LambLong())


def test_importing_the_package_loads_neither_library():
    code = "import sys, lamb_long; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "lamb_long" in loaded and not {"jax", "sklearn"} & set(loaded)
