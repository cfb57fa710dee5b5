"""Clusters that are not components, and cuts, in sampled fits."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from tests.support import studies

pytestmark = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
LONGER = studies.GAUSSIAN | {"num_warmup": 500, "num_samples": 1000}
VISITS, TRUTH = studies.simulate()


def gradient(seed):
    """One skewed severity that all three features follow."""
    rng, visits = np.random.default_rng(seed), studies.simulate(seed)[0]
    severity = pd.Series(rng.exponential(size=90), TRUTH.index)
    for name in studies.GAUSSIAN["features"]:
        level = severity + rng.normal(0, 0.25, 90)
        visits[name] = visits["id"].map(level) + rng.normal(0, 0.3, len(visits))
    return visits, severity


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.fixture(scope="module")
def continuum():
    return studies.fit(LONGER, gradient(0)[0])


@pytest.fixture(scope="module")
def three():
    return studies.fit(LONGER)


def test_a_skewed_gradient_is_one_cluster_of_several_components(continuum):
    posterior = continuum.to_arviz().posterior
    assert continuum.n_clusters == 1
    assert posterior["n_components"].median() >= 3
    assert continuum.similarity().to_numpy().min() > 0.5
    assert continuum.evidence.p_value > 0.2
    assert continuum.evidence.verdict == "undecided"


def test_a_continuum_takes_the_power_to_have_seen_a_gap(monkeypatch):
    monkeypatch.setattr("lamb_long.posterior.evidence.TELLING_DISTANCE", 6)
    fit = studies.fit(LONGER, gradient(0)[0])
    assert fit.evidence.verdict == "continuum"
    assert "one continuum" in words(fit)
    assert "slices of a continuum, not separate groups" in words(fit.cut(3))
    short = studies.fit(LONGER, gradient(0)[0], num_samples=10)
    assert short.evidence.verdict == "undecided"


def test_without_fusing_the_same_draws_give_the_components(continuum):
    apart = studies.fit(LONGER, gradient(0)[0], fuse=False)
    counts = continuum._draws.posterior["n_components"]
    np.testing.assert_array_equal(apart._draws.posterior["n_clusters"], counts)
    assert apart.n_clusters > 1


def test_strays_are_listed_and_labelled_with_the_nearest(three, tmp_path):
    far = VISITS["id"].isin(["003", "004"])
    fit = studies.fit(LONGER, VISITS.assign(weight=VISITS["weight"] + 1500 * far), num_chains=8)
    assert fit.outliers.tolist() == ["003", "004"]
    assert fit.labels.equals(TRUTH)
    assert "counted with the nearest: '003', '004'" in words(fit)
    fit.save(tmp_path / "fit.nc")
    assert ll.load(tmp_path / "fit.nc").cut(2).outliers.equals(fit.outliers)
    assert three.outliers.empty


@pytest.mark.parametrize("calibrate", [True, False])
def test_cuts_are_exact_and_on_request_nested(three, calibrate):
    three = three if calibrate else studies.fit(LONGER, calibrate=False)
    coarser = three.cut(1).labels
    for k in range(2, 13):
        labels = three.cut(k).labels
        assert labels.value_counts(sort=False).sort_index().is_monotonic_decreasing
        assert labels.nunique() == k
        assert calibrate or coarser.groupby(labels).nunique().max() == 1
        coarser = labels
    assert three.cut(90).labels.is_unique
    assert three.cut(5).cut(3).membership.equals(three.membership)
    assert three.n_clusters == 3


def test_the_hierarchy_tells_gaps_from_slices(three, continuum):
    table = three.hierarchy
    assert table.loc[3, ["sizes", "found"]].tolist() == [list(studies.SIZES), True]
    assert (
        table.loc[2:3, "gap_probability"].min()
        > 0.95
        > 0.1
        > table.loc[4:, "gap_probability"].max()
    )
    assert table["variance_explained"].is_monotonic_increasing
    assert table.loc[1, "variance_explained"] < 1e-12 < 0.9 < table.loc[3, "variance_explained"]
    assert table.loc[3, "certainty"] > 0.99 > table.loc[6, "certainty"]
    assert continuum.hierarchy["gap_probability"].max() < 0.5
    assert "These are separate groups" in words(three.cut(2))
    assert "separate 3 larger groups" in words(three.cut(5))
    assert "may be slices of a continuum" in words(continuum.cut(3))
    bars = three.plot.hierarchy().axes[0].containers
    assert [sorted(row.datavalues, reverse=True) for row in bars] == table["sizes"].tolist()


def test_slices_follow_the_gradient_in_fitted_and_new_subjects(continuum):
    cut, (visits, severity) = continuum.cut(3), gradient(0)
    means = severity.groupby(cut.labels).mean()
    assert cut.labels.map(means).corr(severity) > 0.8
    assert cut.labels.value_counts().min() >= 5
    np.testing.assert_allclose(cut.membership.sum(axis=1), 1)
    shares = cut.membership_draws(1000).apply(lambda row: (row == 1).mean(), axis=1)
    np.testing.assert_allclose(shares, cut.membership[1], atol=0.02)
    np.testing.assert_allclose(cut.predict(visits), cut.membership, atol=0.2)
    new, severity = gradient(1)
    assert cut.predict(new).idxmax(axis=1).map(means).corr(severity) > 0.8
    curves = cut.trajectories("weight", times=[265]).set_index("cluster")
    observed = visits["weight"].groupby(visits["id"].map(cut.labels)).mean()
    assert ((curves["lower"] < observed) & (observed < curves["upper"])).all()


def test_a_merged_cut_predicts_its_unions(three):
    cut = three.cut(2)
    new, truth = studies.simulate(seed=1)
    expected = truth.map(cut.labels.groupby(TRUTH).first())
    assert cut.predict(new).idxmax(axis=1).to_dict() == expected.to_dict()


def test_a_cut_is_saved_reported_extended_and_refitted(three, tmp_path):
    cut = studies.fit(LONGER, n_clusters=4)
    assert cut.labels.equals(three.cut(4).labels)
    cut.save(tmp_path / "cut.nc")
    loaded = ll.load(tmp_path / "cut.nc")
    assert loaded.membership.equals(cut.membership)
    assert words(loaded) == words(cut)
    assert adjusted_rand_score(loaded.cut(3).labels, TRUTH) == 1
    cut.report(tmp_path / "cut.html")
    assert "chosen by the analyst" in (tmp_path / "cut.html").read_text(encoding="utf-8")
    assert cut.extend(25, progress=False).n_clusters == 4
    refits = cut.sensitivity({"same": {}}, progress=False, num_samples=100)
    assert refits.table["n_clusters"].tolist() == [4]


@pytest.mark.parametrize("count", [0, 2.5, True, "3", 91])
def test_bad_counts(three, count):
    with pytest.raises(ll.InputError, match=r"whole number|at most 90"):
        three.cut(count)
