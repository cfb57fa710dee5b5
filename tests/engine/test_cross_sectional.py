"""One row a subject."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll


def table(seed):
    """Two clusters that differ in three of eight features, with a twentieth of cells missing."""
    rng = np.random.default_rng(seed)
    truth = pd.Series(np.repeat([1, 2], [50, 30]), [f"s{k:02}" for k in range(80)])
    values = rng.normal(size=(80, 8)) + np.outer(truth, [8, -8, 8, 0, 0, 0, 0, 0])
    values[rng.random(values.shape) < 0.05] = np.nan
    return pd.DataFrame(values, truth.index, list("abcdefgh")), truth


@pytest.fixture(scope="module")
def fit():
    return ll.fit_cross_sectional(table(0)[0], thin=4, progress=False)


def test_clusters_are_found_under_the_frames_own_index(fit):
    assert fit.labels.to_dict() == table(0)[1].to_dict()
    assert set(fit.feature_importance.index[:3]) == set("abc")
    assert fit.diagnostics.problems == ()


def test_a_saved_fit_places_new_rows(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    rows, truth = table(1)
    assert ll.load(tmp_path / "fit.nc").predict(rows).idxmax(axis=1).to_dict() == truth.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "a"}, "takes no time"),
        ({"trend": "spline"}, "needs times"),
        ({"families": "student_t"}, "needs repeated measurements"),
        ({"chains": 2}, "unexpected keyword argument 'chains'"),
    ],
)
def test_options_that_do_not_apply(options, message, nothing_compiles):
    with pytest.raises(ll.InputError, match=message):
        ll.fit_cross_sectional(table(0)[0], **options)
