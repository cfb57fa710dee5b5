"""Corrected effects: against statsmodels where membership is certain, and the truth where not."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.oneway import anova_oneway

import lamb_long as ll
from lamb_long.outcomes.effects import interval_text
from lamb_long.outcomes.regression.hazards import Hazards, RiskSets
from lamb_long.outcomes.regression.likelihoods import Levels, Membership

SURVIVAL = {"time": "end", "event": "died"}
LABELS = np.repeat([0, 1, 2], [90, 60, 50])
ENDS = ["estimate", "lower", "upper"]


def draw_table(truth, seed):
    """Class k adds k to the mean and the log odds, and k/2 to age and the log hazard."""
    rng, n = np.random.default_rng(seed), len(truth)
    age = rng.normal(truth / 2)
    death = rng.exponential(size=n) / np.exp(truth / 2 + age / 2)
    columns = {
        "age": age,
        "site": rng.choice(["a", "b", "c"], n),
        "bmi": truth + age + rng.exponential(size=n),
        "ill": rng.random(n) < special.expit(truth + age - 1),
        "grade": np.digitize(truth / 2 + rng.logistic(size=n), [0, 1]),
        "end": np.minimum(death, 1.5).round(2),
        "died": death < 1.5,
    }
    return pd.DataFrame(columns).rename_axis("id")


@pytest.fixture(scope="module")
def certain(by_hand):
    return by_hand([LABELS] * 2)


@pytest.fixture
def table():
    return draw_table(LABELS, 0)


def design(table):
    """Clusters 2 and 3, then age and site."""
    dummies = pd.get_dummies(table["site"], drop_first=True)
    return np.c_[np.eye(3)[LABELS[table.index], 1:], table["age"], dummies].astype(float)


def assert_ratios(effects, logs, errors):
    expected = np.exp(np.ravel(logs)[:, None] + np.outer(errors, [0, -1.959964, 1.959964]))
    assert effects.table[ENDS].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert effects.table.filter(like="uncorrected").to_numpy() == pytest.approx(expected, rel=1e-3)
    assert not effects.table["separated"].any()


def assert_test(p_value, larger, smaller, df):
    assert np.log(p_value) == pytest.approx(stats.chi2.logsf(2 * (larger - smaller), df), rel=1e-4)


def test_certain_means_are_those_of_t_and_welch(certain, table):
    result = certain.association(table, outcome="bmi")
    groups = [table["bmi"][k == LABELS] for k in range(3)]
    for k, group in enumerate(groups):
        expected = [len(group), group.mean(), *stats.ttest_1samp(group, 0).confidence_interval()]
        assert result.means.iloc[k, :4].tolist() == pytest.approx(expected)
    welch = stats.ttest_ind(groups[2], groups[0], equal_var=False)
    found = result.effects.table.loc[("bmi", 3), ["lower", "upper"]].tolist()
    assert found == pytest.approx(welch.confidence_interval())
    assert np.log(result.p_value) == pytest.approx(np.log(anova_oneway(groups).pvalue))
    assert result.table is result.means


def test_certain_differences_are_least_squares(certain, table):
    result = certain.association(table, outcome="bmi", adjust=["age", "site"])
    x = design(table)
    x[:, 2:] -= x[:, 2:].mean(0)
    expected = sm.OLS(table["bmi"].to_numpy(), np.c_[x, np.ones(200)]).fit(cov_type="HC2")
    rows = result.effects.table
    assert rows["estimate"].tolist() == pytest.approx(expected.params[:2])
    assert (rows["upper"] - rows["estimate"]).tolist() == pytest.approx(
        1.98 * expected.bse[:2], 0.01
    )
    assert result.means.loc[1, "mean"] == pytest.approx(expected.params[-1])


@pytest.mark.parametrize("outcome", ["ill", "grade"])
def test_certain_odds_ratios_are_logistic(certain, table, outcome):
    effects = certain.association(table, outcome=outcome, adjust=["age", "site"]).effects
    x, y = np.c_[design(table), np.ones(200)], table[outcome].to_numpy(int)
    full, null = (sm.MNLogit(y, columns).fit(disp=False) for columns in (x, x[:, 2:]))
    assert_ratios(effects, full.params[:2].T, full.bse[:2].T)
    assert_test(effects.p_value, full.llf, null.llf, 2 * y.max())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_certain_hazard_ratios_are_cox_with_ties_and_a_landmark(certain, table, ties):
    options = {"start": 0.05, "adjust": ["age", "site"]} | (
        {} if ties == "efron" else {"ties": ties}
    )
    with pytest.warns(ll.LambLongWarning, match="follow-up ended by 0.05"):
        effects = certain.survival(table, **SURVIVAL, **options).effects
    later = table[table["end"] > 0.05]
    full, null = (
        sm.PHReg(later["end"].to_numpy(), x, later["died"].to_numpy(int), ties=ties).fit()
        for x in (design(later), design(later)[:, 2:])
    )
    assert_ratios(effects, full.params[:2], full.bse[:2])
    assert_test(effects.p_value, full.llf, null.llf, 2)
    assert effects.n_subjects == len(later)
    assert np.log(effects.covariates["estimate"]).tolist() == pytest.approx(full.params[2:], 1e-3)
    assert effects.covariates["p_value"].tolist() == pytest.approx(full.pvalues[2:], 1e-2)


def test_certain_predictors_are_multinomial_with_any_reference(certain, table):
    table["age"] = 2000 + 10 * table["age"]
    effects = certain.predictors(table, covariates=["age", "site"], reference=2)
    x, y = np.c_[np.ones(200), design(table)[:, 2:]], np.array([1, 0, 2])[LABELS]
    full, no_site = (sm.MNLogit(y, columns).fit(disp=False) for columns in (x, x[:, :2]))
    assert effects.table.index.tolist()[1:3] == [("age", 3), ("site[b]", 1)]
    assert_ratios(effects, full.params[1:], full.bse[1:])
    assert_test(effects.p_value, full.llf, full.llnull, 6)
    assert_test(effects.table.loc[("site[c]", 3), "joint_p_value"], full.llf, no_site.llf, 4)


@pytest.mark.parametrize("imputed", [False, True])
@pytest.mark.parametrize("kind", ["membership", "levels", "efron", "breslow"])
def test_derivatives_under_doubt(table, kind, imputed):
    rng, end, died = np.random.default_rng(1), table["end"].to_numpy(), table["died"].to_numpy()
    parts, weights = (
        (rng.dirichlet([0.5] * 3, 200), table[["age"]].to_numpy()),
        rng.gamma(2, 1, 200),
    )
    if kind == "membership":
        likelihood = Membership(*parts, weights, imputed)
    elif kind == "levels":
        likelihood = Levels(*parts, table["grade"].to_numpy(), weights, imputed)
    else:
        sets = RiskSets(end - rng.exponential(size=200), end, died, weights, kind == "efron")
        likelihood = Hazards(*parts, sets, imputed)
    at = rng.normal(size=np.prod(likelihood.shape))
    pairs = [(likelihood(at + h), likelihood(at - h)) for h in 1e-4 * np.eye(len(at))]
    slopes = [np.array([(up[k] - down[k]) / 2e-4 for up, down in pairs]) for k in (0, 1)]
    assert likelihood(at).score == pytest.approx(slopes[0], abs=1e-4)
    assert likelihood(at).information == pytest.approx(-slopes[1], abs=1e-4)
    scores = likelihood.scores(at)
    assert weights @ scores.means(scores.values) == pytest.approx(slopes[0], abs=1e-4)


def overlapping(by_hand, n, shifts=0.0):
    """Two classes 2 sds apart, and draws of the labels from their exact probabilities."""
    rng = np.random.default_rng(2)
    truth = (rng.random(n) < 0.4).astype(int)
    logits = 2 * rng.normal(2 * truth - 1) + special.logit(0.4)
    chances = special.expit(logits * np.exp(rng.normal(0, shifts, (100, 1))))
    fit = by_hand(rng.random((100, n)) < chances, names=["a"], time=None)
    return SimpleNamespace(fit=fit, truth=truth, logits=logits)


@pytest.fixture(scope="module")
def doubtful(by_hand):
    return overlapping(by_hand, 8000)


def analyse(fit, table, analysis):
    """The estimate and its ends, then the uncorrected ones, as differences or log ratios."""
    if analysis == "predictors":
        effects = fit.predictors(table, covariates=["age"])
    elif analysis == "survival":
        effects = fit.survival(table, **SURVIVAL, adjust=["age"]).effects
    else:
        effects = fit.association(table, outcome=analysis, adjust=["age"]).effects
    values = effects.table.filter(regex="estimate|lower|upper|uncorrected").to_numpy()[0]
    return values if analysis == "bmi" else np.log(values)


@pytest.mark.parametrize(
    ("analysis", "true"), [("bmi", 1), ("ill", 1), ("survival", 0.5), ("predictors", 0.5)]
)
def test_the_correction_removes_the_bias(doubtful, analysis, true):
    tables = (draw_table(doubtful.truth, seed) for seed in range(4))
    found = np.mean([analyse(doubtful.fit, table, analysis) for table in tables], 0)
    assert found[0] == pytest.approx(true, rel=0.1)
    assert found[3] < 0.75 * true
    assert found[2] - found[1] > 1.25 * (found[5] - found[4])


def test_intervals_cover(by_hand):
    world = overlapping(by_hand, 400)
    found = np.array([analyse(world.fit, draw_table(world.truth, k), "ill") for k in range(60)])
    assert (found[:, 2] - found[:, 1]).mean() / 3.92 == pytest.approx(found[:, 0].std(), rel=0.25)


def test_doubt_about_the_probabilities_widens_the_interval(by_hand, doubtful):
    table = draw_table(doubtful.truth, 0)
    table["bmi"] += 3 * doubtful.truth
    unsure = overlapping(by_hand, 8000, shifts=0.25).fit
    narrow, wide = (np.ptp(analyse(fit, table, "bmi")[1:3]) for fit in (doubtful.fit, unsure))
    assert wide > 3 * narrow


def test_a_cluster_that_most_draws_lack_is_no_class(by_hand, certain, table):
    draws = np.tile(LABELS, (10, 1))
    draws[0, :8] = 3
    sampled = by_hand(draws)
    fit = ll.Fit(sampled._panel, sampled._settings, sampled._draws, draws[0])
    with pytest.warns(ll.LambLongWarning, match="Cluster 4 is no class of its own"):
        found = fit.association(table, outcome="bmi").effects.table["estimate"].tolist()
    expected = certain.association(table, outcome="bmi").effects.table["estimate"]
    assert found == pytest.approx([*expected, np.nan], nan_ok=True)


def test_a_cut_is_corrected_by_the_components_that_match_it(by_hand):
    world = overlapping(by_hand, 3000)
    sampled = world.fit
    sampled._draws.snapshots["factors"][:] = world.logits[:, None]  # measured without error
    joined = ll.Fit(sampled._panel, sampled._settings, sampled._draws, np.zeros(3000, int))
    fit = joined.cut(2)
    result = fit.association(
        pd.DataFrame({"id": range(3000), "y": world.truth}), outcome="y", kind="numeric"
    )
    assert "latent classes, which may overlap" in result.effects.method
    assert result.effects.table["estimate"].item() == pytest.approx(1, abs=0.07)
    assert np.ptp(np.linalg.lstsq(fit.membership, world.truth)[0]) < 0.75


def test_a_cut_that_merges_clusters_adds_their_probabilities(by_hand, table):
    draws = np.tile(LABELS, (20, 1))
    # Members of the middle cluster stray to both sides, so its component is never pure.
    for k, draw in enumerate(draws):
        draw[[90 + k, 110 + k, k, 150 + k]] = 0, 2, 1, 1
    fit = by_hand(draws)
    merged = fit.cut(2)
    summed = fit.membership.T.groupby(merged.labels.groupby(fit.labels).first()).sum().T
    found = merged.association(table, outcome="bmi", correction="two-step").means["mean"]
    assert found.tolist() == pytest.approx(np.linalg.lstsq(summed, table["bmi"])[0], rel=1e-4)


def test_a_component_that_straddles_clusters_is_ignored(by_hand, certain, table):
    draws = np.tile(LABELS, (10, 1))
    draws[:3, 84:95] = 3
    found, expected = (f.association(table, outcome="bmi").means for f in (by_hand(draws), certain))
    pd.testing.assert_frame_equal(found, expected)


def test_a_level_of_one_subject_does_not_widen_the_means(certain, table):
    lone = table.assign(site=table["site"].mask(table.index == 0, "d"))
    before, after = (
        certain.association(rows, outcome="bmi", adjust=["site"]).means for rows in (table, lone)
    )
    assert after["upper"].tolist() == pytest.approx(before["upper"].tolist(), abs=0.03)


def test_a_cut_without_classes_says_so(by_hand, table):
    effects = by_hand([[0] * 200] * 4).cut(2).predictors(table, covariates="age")
    assert "slices of a continuum" in effects.method
    assert effects.method in " ".join(str(effects).split())


@pytest.mark.parametrize(("count", "numeric"), [(4, False), (10, False), (11, True), (30, True)])
def test_many_whole_numbers_are_not_categories(certain, table, count, numeric):
    table["score"] = np.arange(200) % count
    result = certain.association(table, outcome="score")
    assert result.effects.measure == ("difference" if numeric else "odds ratio")
    assert ("Welch" in result.test) == numeric
    assert result.table.shape[1] == (count if count <= 20 else 5)
    means = certain.association(table, outcome="score", kind="numeric").means["mean"]
    assert means.tolist() == pytest.approx(table["score"].groupby(LABELS).mean().tolist())


@pytest.mark.parametrize("cluster", [0, 2])
def test_a_cluster_without_events_is_flagged(certain, table, cluster):
    table.loc[cluster == LABELS, "died"] = False
    for call in (certain.survival, certain.association):
        columns = SURVIVAL if call == certain.survival else {"outcome": "died"}
        with pytest.warns(ll.LambLongWarning, match="Separation.*in cluster 3"):
            effects = call(table, **columns, adjust=["age"]).effects
        assert effects.table["separated"].tolist() == [cluster == 0, True]
        assert np.sign(np.log(effects.table[ENDS].iloc[1])).tolist() == [1 - cluster] * 3
        assert effects.p_value < 1e-6
        assert "Separation" in str(
            call(table, **columns)
        )  # and no warning, as it was not asked for


def test_separating_predictors_are_flagged(certain, table):
    table["marker"] = (LABELS == 2) * 5 + np.arange(200) % 3
    with pytest.warns(ll.LambLongWarning, match="no bound on the ratio for 'marker' in cluster 3"):
        rows = certain.predictors(table, covariates=["marker"]).table
    assert rows["separated"].tolist() == [False, True]
    assert 1 < rows["lower"].iloc[1] < rows["upper"].iloc[1] < 1e4


def test_a_tiny_cluster_is_set_aside(by_hand, table):
    labels = np.repeat([0, 1, 2], [100, 98, 2])
    fit, without = by_hand([labels]), by_hand([labels[:198]])
    with pytest.warns(ll.LambLongWarning, match="Cluster 3 is too small, with 2 subjects"):
        rows = fit.predictors(table, covariates=["age"]).table["estimate"].tolist()
    expected = without.predictors(table[:198], covariates=["age"]).table["estimate"]
    assert rows == pytest.approx([*expected, np.nan], nan_ok=True)
    with pytest.raises(ll.InputError, match=r"Cluster 3 is too small.*another reference"):
        fit.predictors(table, covariates=["age"], reference=3)


def test_gaps_and_codes_in_covariates_are_named(certain, table):
    table.loc[[3, 4], "age"] = [np.nan, -999]
    with pytest.warns(ll.LambLongWarning) as caught:
        result = certain.association(table, outcome="ill", adjust=["age"])
    code, gap = (str(warning.message) for warning in caught)
    assert "'-999') in row 4" in code
    assert "without 'age', from the regression: '3'" in gap
    assert (result.table.to_numpy().sum(), result.effects.n_subjects) == (200, 199)


def test_columns_of_the_fit_are_pointed_out(study):
    first = study.visits.drop_duplicates("id")
    with pytest.warns(ll.LambLongWarning) as caught:
        study.fit.predictors(first, covariates=["age", "idle"])
    assert "The fit adjusted the measurements for 'age'" in str(caught[0].message)
    assert "'idle' is a feature of the fit" in str(caught[1].message)


def test_one_cluster_has_a_mean_and_no_effects(by_hand, table):
    fit = by_hand([[0] * 200] * 2)
    results = [
        fit.association(table, outcome="bmi", adjust=["age"]),
        fit.survival(table, **SURVIVAL, adjust=["age"]),
        fit.predictors(table, covariates=["age"]),
    ]
    assert results[0].means.loc[1, "mean"] == pytest.approx(table["bmi"].mean())
    for result in results:
        assert np.isnan(result.p_value)
        assert "needs two clusters" in str(result)
    assert fit.plot.forest(results[2]).axes[0].get_title("left") == "Nothing can be compared"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": ["age", "months"]}, "'months' is collinear with 'age'"),
        ({"adjust": ["arm"]}, "'arm' is collinear with the clusters"),
        ({"adjust": ["one"]}, "'one' has the same value"),
        ({"adjust": ["bmi"]}, "'bmi' is already in this model"),
        ({"adjust": ["aeg"]}, "Did you mean 'age'"),
        ({"adjust": ["born"]}, "'born' holds dates"),
        ({"adjust": ["typed"]}, "'typed' has text.*'high'.*row 7"),
        ({"adjust": [1]}, "adjust must name columns"),
        ({"outcome": "typed"}, "'typed' has text.*'high'.*row 7"),
        ({"outcome": "born"}, "For dates"),
        ({"reference": 0}, "a cluster from 1 to 3"),
        ({"kind": "number"}, "Did you mean 'numeric'"),
    ],
)
def test_bad_requests(certain, table, options, message):
    table = table.assign(
        months=12 * table["age"],
        arm=LABELS,
        one=1,
        born=pd.date_range("1950-01-01", periods=200),
        typed=table["age"].astype(object).mask(table.index == 7, "high"),
    )
    with pytest.raises(ll.InputError, match=message):
        certain.association(table, **{"outcome": "bmi"} | options)


def test_the_forest_plot_and_the_report_keep_names_as_text(certain, table, tmp_path):
    name = "<b>$x^{$"
    effects = certain.predictors(table.rename(columns={"age": name}), covariates=[name])
    ax = certain.plot.forest(effects).axes[0]
    ax.figure.canvas.draw()
    drawn = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]
    assert drawn == effects.table["estimate"].tolist()
    assert ax.get_xscale() == "log"
    certain.report(tmp_path / "a.html", include=[effects])
    page = (tmp_path / "a.html").read_text("utf-8")
    assert 'alt="What predicts the cluster"' in page
    assert "&lt;b&gt;$x" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("ends", "text"),
    [((1.7, 11.996), "1.70 to 12.0"), ((-0.5, 12345.0), "-0.500 to 12300"), ((0, 1), "0 to 1.00")],
)
def test_printed_estimates_keep_their_final_zeros(ends, text):
    assert interval_text(*ends) == text
