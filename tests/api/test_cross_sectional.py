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


def test_a_floor_makes_no_cluster_and_hides_none():
    rows, truth = table(0)
    floored = rows.assign(d=rows["d"].clip(lower=0), e=rows["e"].clip(lower=-0.3))
    fit = ll.fit_cross_sectional(floored, num_chains=2, progress=False)
    assert (fit.summary().features["censored"] != "").tolist() == [k in "de" for k in rows]
    assert fit.labels.to_dict() == truth.to_dict()
    level = fit.to_arviz(full=True).posterior["effect_mean"].sel(effect="d: level")
    assert abs(level.mean() - rows["d"].mean()) < 2 * level.std() < floored["d"].mean()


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
