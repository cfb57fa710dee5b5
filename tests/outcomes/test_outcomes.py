"""Survival and categorical outcomes, against hand calculation and SciPy."""

from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll

COLUMNS = {"time": "end", "event": "died"}


@pytest.fixture(scope="module")
def fit(by_hand):
    return by_hand([[0] * 6 + [1] * 4])


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "id": range(10),
            "end": [2, 4, 5, 7, 9, 9, 1, 3, 3, 6],
            "died": [1, 0, 1, 0, 0, 0, 1, 1, 1, 1],
            "insulin": ["IS"] * 5 + ["IR"] * 5,
        }
    )


def test_kaplan_meier_and_log_rank(fit, table):
    result = fit.survival(table.sample(frac=1, random_state=0), **COLUMNS)
    curve = result.curves.set_index(["cluster", "time"])
    assert curve.loc[1, "survival"][[2, 5, 9]].tolist() == pytest.approx([5 / 6, 5 / 8, 5 / 8])
    assert curve.loc[2, "at_risk"][[1, 3, 6]].tolist() == [4, 3, 1]
    assert result.table[["subjects", "events", "median"]].to_numpy().tolist() == [
        [6, 2, np.inf],
        [4, 4, 3],
    ]
    groups = (
        stats.CensoredData.right_censored(part["end"], part["died"] == 0)
        for part in (table[:6], table[6:])
    )
    assert result.p_value == pytest.approx(stats.logrank(*groups).pvalue)
    assert "not reached" in str(result)


def test_a_landmark_names_those_it_leaves_out(fit, table):
    with pytest.warns(ll.LambLongWarning, match="2 of 10 subjects whose follow-up ended by 2"):
        result = fit.survival(table, **COLUMNS, start=2)
    assert result.table["subjects"].tolist() == [5, 3]
    assert result.table.loc[2, "median"] == 3
    assert result.curves["time"].min() == 2


def test_a_tiny_log_rank_p_value_is_not_rounded_to_zero(by_hand):
    end = np.arange(1.0, 101)
    table = pd.DataFrame({"id": range(100), "end": end, "died": 1})
    expected = stats.logrank(end[:50], end[50:]).pvalue
    found = by_hand([[0] * 50 + [1] * 50]).survival(table, **COLUMNS).p_value
    assert np.log(found) == pytest.approx(np.log(expected))
    assert expected < 1e-20


def test_files_indexes_and_repeated_rows_give_the_same(fit, table, tmp_path):
    expected = fit.survival(table, **COLUMNS).curves
    table.assign(died=table["died"].map({0: "No", 1: "Yes"})).to_csv(tmp_path / "a.csv")
    others = table.set_index("id"), pd.concat([table, table]), table.astype({"died": bool})
    for other in (tmp_path / "a.csv", *others):
        pd.testing.assert_frame_equal(fit.survival(other, **COLUMNS).curves, expected)


def test_absent_and_unknown_subjects_are_named(fit, table):
    with pytest.warns(ll.LambLongWarning) as caught:
        result = fit.association(table.replace({"id": {3: 77}}), outcome="insulin")
    assert [str(warning.message) for warning in caught] == list(result.notes)
    assert "without 'insulin': '3'" in result.notes[0]
    assert "not in the fit: '77'" in result.notes[1]
    assert result.table.to_numpy().sum() == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.replace({"died": {0: 2}}), "'died' has values that are neither.*rows 1, 3"),
        (lambda t: t.replace({"end": {7: -7}}), "'end' has negative times.*row 3"),
        (lambda t: t.replace({"id": {1: 0}}), "different values for subject '0'.*rows 0, 1"),
        (lambda t: t.assign(id=t["id"] + 100), "None of the ids"),
        (lambda t: t.assign(end=pd.Timestamp("2020-01-01")), "For dates"),
        (lambda t: t.assign(end=np.nan), "Nobody is left"),
        (lambda t: t.rename(columns={"died": "dies"}), "Did you mean 'dies'"),
    ],
)
def test_bad_survival_tables(fit, table, change, message):
    with pytest.raises(ll.InputError, match=message):
        fit.survival(change(table), **COLUMNS)


def test_two_by_two_association(fit, table):
    result = fit.association(table, outcome="insulin")
    assert result.table.to_dict("list") == {"IR": [1, 4], "IS": [5, 0]}
    assert result.p_value == pytest.approx(2 * comb(5, 4) / comb(10, 4))
    assert result.cramers_v == pytest.approx(20 / np.sqrt(6 * 4 * 5 * 5))


def test_sparse_tables_get_a_permutation_test(fit, table):
    result = fit.association(table.assign(site=list("aaabbbcccc")), outcome="site")
    # Of all ways to choose the smaller cluster, only this one separates the sites.
    assert result.p_value == pytest.approx(1 / comb(10, 4), abs=0.002)


def test_too_many_categories_are_refused(study):
    with pytest.raises(ll.InputError, match=r"too many for a categorical.*kind='numeric'"):
        study.fit.association(study.visits, outcome="age", kind="categorical")


def test_one_cluster_has_no_test(by_hand, table):
    fit = by_hand([[0] * 10])
    for result in fit.survival(table, **COLUMNS), fit.association(table, outcome="insulin"):
        assert np.isnan(result.p_value)
        assert "needs two clusters" in str(result)
