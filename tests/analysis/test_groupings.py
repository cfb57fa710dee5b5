"""The evidence, rival groupings and guidance, in sampled fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import lamb_long as ll
from lamb_long.analysis.findings import Findings
from lamb_long.posterior.scores import Space
from tests.support import studies

pytestmark = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
IDS = studies.simulate()[1].index
DIET = pd.Series(np.where(np.arange(90) < 54, "fat", "lean"), IDS)
GENOTYPE = pd.Series(np.where(np.arange(90) % 3, "wild", "=mutant"), IDS)


def crossed(seed=0, gaps=(10, 8), n=90):
    """Diet moves weight, and genotype moves the other two features."""
    rng, visits = np.random.default_rng(seed), studies.simulate(seed)[0]
    diet, genotype = gaps[0] * (DIET == "fat"), gaps[1] * (GENOTYPE == "wild")
    for name, level in {"weight": diet, "marker": genotype, "idle": diet / 2 - genotype}.items():
        own = visits["id"].map(level + rng.normal(size=90))
        visits[name] = own + rng.normal(0, 0.5, len(visits))
    return visits[visits["id"].isin(IDS[:: 90 // n])]


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.fixture(scope="module")
def fit():
    return studies.fit(studies.GAUSSIAN, crossed(), num_samples=400)


@pytest.fixture(scope="module")
def noise():
    return studies.fit(studies.GAUSSIAN, crossed(gaps=(0, 0), n=18), num_samples=400)


def with_draws(fit, cluster, **settings):
    """The same fit, if its chains' draws had these clusters (chains by draws by subjects)."""
    posterior, draws = fit._findings.posterior, fit._draws
    cluster = np.broadcast_to(cluster, draws.subject_draws["labels"].shape).astype(np.uint8)
    subjects = draws.subject_draws.copy(deep=True)
    subjects["labels"][:], subjects["cluster"][:] = cluster, np.arange(5)
    counts = draws.posterior.assign(n_clusters=(("chain", "draw"), cluster.max(-1) + 1))
    draws = draws._replace(subject_draws=subjects, posterior=counts)
    changed = replace(posterior, draws=draws, settings=replace(posterior.settings, **settings))
    return ll.Fit._of(Findings.of_posterior(changed))


def test_clear_groups_are_separate_and_the_summary_opens_with_it(fit):
    assert (fit.evidence.verdict, fit.n_clusters) == ("separate", 4)
    assert fit.evidence.p_value < 0.01
    assert "Verdict: separate" in words(fit)[:120]


def test_a_small_cohort_without_gaps_is_undecided_and_still_has_a_grouping(noise):
    assert (noise.evidence.verdict, noise.n_clusters) == ("undecided", 1)
    assert "continuum" not in words(noise)
    assert noise.grouping(1).n_clusters == noise.groupings.loc[1, "n_clusters"] == 2
    assert noise.groupings.loc[1, "p_value"] > 0.05


def test_labels_follow_the_evidence_against_the_posterior_median(fit, noise):
    halves = np.arange(18) % 2
    assert with_draws(noise, halves).n_clusters == 1
    assert with_draws(noise, halves, calibrate=False).n_clusters == 2
    found = with_draws(fit, 0)
    assert max(ari(found.labels, DIET), ari(found.labels, GENOTYPE)) == 1
    assert found.membership.max(axis=1).mean() > 0.95
    assert with_draws(fit, 0, calibrate=False).n_clusters == 1


def test_chains_in_different_groupings_are_not_blended(fit):
    rivals = with_draws(fit, np.stack([DIET == "fat", GENOTYPE == "wild"])[:, None])
    assert ari(rivals.labels, DIET) == ari(rivals.grouping(2).labels, GENOTYPE) == 1
    assert rivals.membership.max(axis=1).mean() > 0.95
    assert rivals.groupings["chains"].tolist()[:2] == [1, 1]
    assert "1 of the 2 chains settled in another grouping" in words(rivals)
    (problem,) = rivals.diagnostics.problems
    assert "longer chains may not help" in problem


def test_an_unmixed_estimate_is_flagged_where_it_is_shown(mixed_fit, tmp_path):
    posterior = mixed_fit._findings.posterior
    draws, apart = posterior.draws.posterior.copy(deep=True), np.arange(2)[:, None]
    draws["fixed_effect"].loc[:, :, "weight: dose"] += 1000 * apart
    draws["n_clusters"] += apart
    changed = replace(posterior, draws=posterior.draws._replace(posterior=draws))
    fit = ll.Fit._of(Findings.of(replace(mixed_fit._clustering, posterior=changed)))
    assert "That number has not mixed" in words(fit)
    assert "fixed_effect[weight: dose]" in fit.to_arviz().posterior.attrs["unmixed"]
    with pytest.warns(ll.LambLongWarning, match="not mixed for .*'weight: dose'"):
        fit.fixed_effects()
    fit.report(tmp_path / "report.html")
    assert "have not mixed for" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_groupings_are_distinct_and_include_both_causes(fit):
    table = fit.groupings
    labels = [fit.grouping(k).labels for k in table.index]
    assert labels[0].equals(fit.labels)
    assert all(ari(a, b) < 0.75 for k, a in enumerate(labels) for b in labels[:k])
    assert [each.value_counts().tolist() for each in labels] == table["sizes"].tolist()
    by_genotype = table.iloc[[ari(each, GENOTYPE) for each in labels].index(1)]
    assert by_genotype["features"][0] == "marker"
    assert by_genotype["p_value"] < 0.05 < 0.9 < by_genotype["stability"]
    for number in (0, 1.5, len(table) + 1):
        with pytest.raises(ll.InputError, match="grouping"):
            fit.grouping(number)


@pytest.mark.parametrize("truth", [DIET, GENOTYPE])
def test_guidance_finds_names_predicts_and_saves(fit, truth, tmp_path):
    guided = fit.guided(truth.where(np.arange(90) % 8 == 0))
    assert guided.labels.tolist() == truth.tolist()
    guided.save(tmp_path / "guided.nc")
    loaded = ll.load(tmp_path / "guided.nc")
    assert loaded.membership.equals(guided.membership)
    assert loaded.predict(crossed(seed=1)).idxmax(axis=1).tolist() == truth.tolist()
    assert loaded.extend(25, progress=False).labels.tolist() == truth.tolist()
    assert loaded.cut(4).labels.equals(fit.labels)
    assert "guided by 12 known members" in words(loaded)


def test_refits_repeat_the_guidance_or_find_the_grouping_again(fit):
    for chosen in (fit.guided(GENOTYPE[::8]), fit.grouping(2)):
        table = chosen.stability(1, 1, progress=False, num_samples=100).table
        assert table[["n_clusters", "ari"]].to_numpy().tolist() == [[chosen.n_clusters, 1]]


def test_known_subjects_keep_their_groups_even_against_the_data(fit):
    known = DIET[::4].copy()
    known["000"] = "lean"
    guided = fit.guided(known)
    assert (guided.labels["000"], guided.membership.loc["000", "lean"]) == ("lean", 1)
    assert guided.labels[1:].tolist() == DIET[1:].tolist()


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (["a", "b"], "must be a Series"),
        ({"x": "a", "y": "b"}, "None of the ids"),
        ({"000": "a", "001": "a", "002": None}, "it names 1"),
        (pd.Series(["a", "b"], ["000", "000"]), "subject '000' two groups"),
    ],
)
def test_guidance_that_cannot_work(fit, known, message):
    with pytest.raises(ll.InputError, match=message):
        fit.guided(known)


def test_strangers_and_lone_members_are_named(fit):
    with pytest.warns(ll.LambLongWarning) as caught:
        fit.guided({"000": "a", "001": "a", "080": "b", "nobody": "b"})
    text = " ".join(str(each.message) for each in caught)
    assert "not in the fit: 'nobody'" in text
    assert "one member is known of 'b'" in text


def test_the_mixtures_pull_is_taken_out_of_the_scores(fit):
    """With exact draws given y, the result must be linear in y although the draws' mean is not."""
    rng, count, n = np.random.default_rng(0), 400, 200
    y, means = rng.uniform(-3, 3, n), np.array([-2.0, 2.0])
    labels = (rng.random((count, n)) < 1 / (1 + np.exp(-2 * y))).astype(np.uint8)
    factors = (y + means[labels]) / 2 + rng.normal(0, np.sqrt(0.5), (count, n))
    arrays = {
        "factors": ("subject factor", factors[..., None]),
        "labels": ("subject", labels),
        "means": ("slot factor", np.tile(means[:, None], (count, 1, 1))),
        "precisions": ("slot factor other", np.ones((count, 2, 1, 1))),
        "coefficients": ("effect regressor", np.ones((count, 1, 2))),
        "effect_variance": ("effect", np.ones((count, 1))),
    }
    dataset = type(fit._draws.snapshots)
    space = Space(dataset({k: (["snapshot", *d.split()], a) for k, (d, a) in arrays.items()}))
    assert abs(np.corrcoef(space.unclustered(np.arange(n))[:, 0], y)[0, 1]) > 0.999
    assert abs(np.corrcoef(space.points[:, 0], y)[0, 1]) < 0.995
