"""Outcomes of subjects who were not in the fit."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll


@pytest.fixture(scope="module")
def others(study):
    """The same measurements under new ids, with an outcome."""
    visits = study.visits.assign(id="new " + study.visits["id"])
    truth = study.truth.add_prefix("new ")
    score = 2.0 * truth + np.random.default_rng(0).normal(size=len(truth))
    return visits, pd.DataFrame({"truth": truth, "score": score}).rename_axis("id").reset_index()


def test_clear_clusters_give_the_ordinary_difference(study, others):
    visits, table = others
    new = study.fit.apply(visits)
    pd.testing.assert_frame_equal(new.membership, study.fit.predict(visits))
    assert new.labels[table["id"]].tolist() == table["truth"].tolist()
    effects = new.association(table, outcome="score").effects
    wanted = table.groupby("truth")["score"].mean().diff()[2]
    assert effects.table["estimate"].item() == pytest.approx(wanted, abs=0.02)
    assert "a fit to others" in effects.method
    assert "36 (60%)" in str(new.describe(table, columns=["score"]))


@pytest.mark.parametrize("count", [2, 3])
def test_fitted_subjects_are_named_and_get_their_own_scores_back(study, count):
    fit = study.fit.cut(count)
    with pytest.warns(ll.LambLongWarning, match="60 of these 60 subjects were in the fit"):
        own, again = fit._cohort.classes, fit.apply(study.visits)._cohort.classes
    places = [each.scores + each.probabilities @ each.pull for each in (own, again)]
    assert np.abs(own.probabilities - again.probabilities).mean() < 0.05
    assert np.std(places[0] - places[1]) < 0.2 * np.std(places[0])


def test_a_cluster_may_have_no_new_subject(study, others):
    visits, table = others
    table = table[table["truth"] == 1]
    new = study.fit.apply(visits[visits["id"].isin(table["id"])])
    assert repr(new) == "<NewSubjects: 36 subjects, cluster sizes 36, 0>"
    assert "0 (0%)" in str(new.describe())
    with pytest.warns(ll.LambLongWarning, match="[Cc]luster 2"):
        result = new.association(table, outcome="score")
    assert result.effects.table["estimate"].isna().all()


def test_a_folder_and_an_unknown_option_are_refused(study, others, tmp_path):
    others[0].to_parquet(tmp_path / "part.parquet")
    with pytest.raises(ll.InputError, match="one file or one pandas frame"):
        study.fit.apply(tmp_path)
    with pytest.raises(TypeError, match=r"^got an unexpected keyword argument 'sample'"):
        study.fit.apply(others[0], sample=None)
