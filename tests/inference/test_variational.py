"""method="variational", from the call to everything that a fit can do."""

import json
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from lamb_long.cli import main
from lamb_long.inference.mcmc import runs
from lamb_long.inference.variational import ascent, batches, results, starts
from lamb_long.kernels.variational.step import local_step, update
from lamb_long.posterior import partition
from lamb_long.posterior.methods.variational import VariationalRecord
from lamb_long.runtime import compiled
from tests.runtime.test_devices import assert_suits_a_gpu, for_cuda
from tests.support import studies

pytestmark = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
MIXED = studies.MIXED | studies.VARIATIONAL | dict(num_samples=400)
VISITS, TRUTH = studies.simulate()


@pytest.fixture(scope="module")
def fit():
    return studies.fit(MIXED)


@pytest.fixture(scope="module")
def batched():
    with studies.small_minibatches():
        return studies.fit_in_minibatches()


def assert_same(one, other):
    studies.assert_same_draws(one, other)
    xr.testing.assert_equal(one._draws.method.dataset, other._draws.method.dataset)


def test_it_agrees_with_the_sampler(fit, mixed_fit):
    assert fit.labels.equals(TRUTH)
    assert not fit.diagnostics.problems
    for name in ("residual_sd", "fixed_effect", "effect_mean"):
        ours, theirs = (each._draws.posterior[name] for each in (fit, mixed_fit))
        sd = theirs.std(("chain", "draw"))
        assert (abs(ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))) < sd).all()
        assert 0.8 < (ours.std(("chain", "draw")) / sd).median() < 1.2
    ours, theirs = (each.trajectories() for each in (fit, mixed_fit))
    assert ours["mean"].between(theirs["lower"], theirs["upper"]).all()
    assert set(fit.feature_importance.index[:2]) == {"weight", "marker"}


def test_all_that_follows_a_fit(fit, tmp_path):
    new, truth = studies.simulate(seed=1)
    assert fit.predict(new).idxmax(axis=1).rename("cluster").equals(truth)
    assert pd.crosstab(fit.cut(4).labels, fit.labels).gt(0).sum(axis=1).eq(1).all()
    assert fit.hierarchy["found"].idxmax() == 3
    assert fit.similarity().loc["000", ["001", "089"]].tolist() == [1, 0]
    assert fit.membership_draws(500).eq(fit.labels, axis=0).all(axis=None)
    assert fit.outliers.empty
    noise = np.random.default_rng(0).normal(0, 0.1, len(TRUTH))
    found = fit.association((2 * TRUTH + noise).rename("bmi").reset_index(), outcome="bmi")
    np.testing.assert_allclose(found.effects.table["estimate"], [2, 4], atol=0.1)
    exported = fit.to_arviz(posterior_predictive=True)
    assert exported["variational"]["bound"].sizes["start"] == 2
    assert "Intervals and probabilities are approximate" in str(fit.summary())
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "stochastic variational inference" in page
    assert "R-hat" not in page


def test_one_cluster_comes_with_a_pointer_to_the_sampler(fit, monkeypatch):
    assert "can miss a gap" not in " ".join(str(fit.summary()).split())
    monkeypatch.setattr("lamb_long.posterior.modes.VARIATIONAL_STRICTNESS", np.inf)
    assert "can miss a gap" in " ".join(str(studies.fit(MIXED, calibrate=False).summary()).split())


def test_saving(fit, tmp_path):
    fit.cut(4).save(tmp_path / "fit.nc")
    loaded = ll.load(tmp_path / "fit.nc")
    assert_same(loaded, fit.cut(4))
    assert str(loaded.cut(3).summary()) == str(fit.cut(3).summary())


def test_batches_refits_and_the_command(fit, tmp_path, monkeypatch):
    (again,) = ll.fit_many([MIXED], data=VISITS, progress=False)
    assert_same(again, fit)
    refits = fit.sensitivity({"more": {"concentration": (5, 1)}}, progress=False)
    assert refits.fits["more"]._settings.method == "variational"
    assert refits.table["ari"].tolist() == [1]
    VISITS.to_parquet(tmp_path / "visits.parquet")
    words = (
        "--id id --time day --covariates age,dose --n-factors 2 --num-chains 2 --num-samples 400"
    )
    words = [*words.split(), "--method", "variational", "--out", str(tmp_path / "out")]
    monkeypatch.setattr("sys.argv", ["lamb-long", "fit", str(tmp_path / "visits.parquet"), *words])
    with pytest.raises(SystemExit, match="0"):
        main()
    assert_same(ll.load(tmp_path / "out" / "fit.nc"), fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "vi"}, 'method must be "mcmc" or "variational"'),
        ({"num_warmup": 500}, r"num_warmup \(--num-warmup\) has no meaning"),
        ({"thin": 2}, r"thin \(--thin\) has no meaning"),
        ({"keep_random_effects": True}, "does not draw the random effects"),
    ],
)
def test_options_that_cannot_work(options, message, nothing_compiles):
    with pytest.raises(ll.InputError, match=message):
        studies.fit(MIXED, **options)


def test_methods_that_cannot_work(fit):
    with pytest.raises(ll.InputError, match="no chains to extend"):
        fit.extend(10)
    with pytest.raises(ll.InputError, match='method="mcmc" and keep_random_effects'):
        fit.to_arviz(log_likelihood="measurement")


@pytest.mark.parametrize(
    ("column", "values", "problem"),
    [
        ("agreement", [1, 0.5], "starts disagree"),
        ("n_clusters", [3, 4], "starts disagree"),
        ("settled", [0, 1], "had not settled"),
    ],
)
def test_poor_starts_are_reported(fit, column, values, problem):
    changes = {"bound": ("start", [0, -1.0]), column: ("start", values)}
    record = VariationalRecord(fit._draws.method.dataset.assign(changes))
    (found,) = record.diagnose(fit._draws, fit._settings, fit._findings.posterior.settling).problems
    assert problem in found


def test_a_long_wait_is_foretold_before_anything_compiles(monkeypatch, nothing_compiles):
    monkeypatch.setattr(runs, "check_size", lambda *_: 1 / 0)
    long = studies.MIXED | {"thin": 10**6}
    with (
        pytest.warns(ll.LambLongWarning, match='hours.*method="variational"'),
        pytest.raises(ZeroDivisionError),
    ):
        ll.fit(VISITS, **long)


def test_the_search_finds_clusters_that_the_start_lacks(monkeypatch):
    from_state = starts.from_state
    monkeypatch.setattr(
        starts, "from_state", lambda s, b: from_state(s._replace(labels=0 * s.labels), b)
    )
    assert studies.fit(MIXED, num_chains=1).labels.equals(TRUTH)


def test_minibatches_hold_everyone_once_and_lead_to_the_whole_fit(batched):
    with studies.small_minibatches():
        dealt = batches.deal(batched._panel, ll.Priors())
    assert [batch.members.shape for batch in dealt] == [(4, 32)] * 3
    assert sorted(np.concatenate([batch.positions for batch in dealt])) == list(range(360))
    assert dealt[0].shards.groups[0].data.cell is not None
    whole = studies.fit_in_minibatches()
    assert batched.labels.equals(whole.labels)
    assert batched.labels.value_counts().tolist() == [180, 120, 60]
    for name in ("residual_sd", "effect_mean"):
        ours, theirs = (each._draws.posterior[name] for each in (batched, whole))
        error = ours.mean(("chain", "draw")) - theirs.mean(("chain", "draw"))
        assert (abs(error) < 0.6 * theirs.std(("chain", "draw"))).all()  # 4 Monte Carlo errors


def test_a_large_cohort_keeps_few_draws_of_its_subjects(fit, monkeypatch):
    monkeypatch.setattr(results, "SUBJECT_ENTRIES", 100)
    few = studies.fit(MIXED)
    assert few._draws.subject_draws["labels"].shape == (1, 20, 90)
    assert few._draws.snapshots["factors"].shape == (20, 90, 2)
    assert few._draws.posterior.sizes["draw"] == 400
    pd.testing.assert_frame_equal(few.membership, fit.membership)
    assert few.cut(4).n_clusters == 4


def test_labels_and_membership_from_probabilities():
    probability = np.repeat([[0.5, 0.4, 0.1], [0.3, 0.3, 0.4], [0.1, 0.1, 0.8]], [10, 6, 8], 0)
    joined = np.array([[0, 0, 2]] * 3 + [[0, 1, 1], [0, 1, 2], [0, 0, 0]])
    labels = partition.from_probabilities(probability, joined)
    assert labels.tolist() == [0] * 16 + [1] * 8
    expected = np.c_[probability[:, :2].sum(1), probability[:, 2]]
    np.testing.assert_allclose(partition.expected_membership(probability, labels), expected)
    assert partition.from_probabilities(probability, None).tolist() == [1] * 10 + [0] * 14


@pytest.mark.parametrize("left", [600, 50, 4], ids=["searching", "stepping", "passing"])
def test_an_interrupted_fit_resumes_to_the_same_draws(batched, left, tmp_path, monkeypatch):
    path, calls, original = tmp_path / "run.npz", [], ascent.Stepper.local_step

    def counted(*arguments, most=np.inf):
        calls.append(None)
        if len(calls) > most:
            raise KeyboardInterrupt
        return original(*arguments)

    with studies.small_minibatches():
        monkeypatch.setattr(ascent.Stepper, "local_step", counted)
        studies.fit_in_minibatches()
        total = len(calls)
        most, calls[:] = max(total - left, 5), []
        monkeypatch.setattr(ascent.Stepper, "local_step", lambda *a: counted(*a, most=most))
        with pytest.raises(KeyboardInterrupt) as interruption:
            studies.fit_in_minibatches(checkpoint=path)
        assert f"resumes from {path}" in interruption.value.__notes__[0]
        most, calls[:] = np.inf, []
        assert_same(studies.fit_in_minibatches(checkpoint=path), batched)
        assert len(calls) < left + 15 or left > total / 2
        with pytest.raises(ll.InputError, match="method was 'variational' and is now 'mcmc'"):
            studies.fit_in_minibatches(checkpoint=path, method="mcmc")


def test_a_step_lowers_for_cuda(batched):
    panel, settings = batched._panel, batched._settings
    with studies.small_minibatches():
        batch = batches.deal(panel, settings.priors)[0]
    approximation = starts.first_starts(panel, settings, jax.devices()[0])[0].approximation
    model = batches.without_data(batch, settings.priors, approximation)

    def step(shards, cells, model, approximation, rounds):
        sums = partial(local_step, mesh=None)(shards, cells, model.hyper, approximation, rounds)[0]
        # Otherwise the update that was compiled ahead is of no use.
        assert compiled.shapes(sums) == compiled.shapes(ascent.blank_sums(approximation))
        return update(model, approximation, sums, 360.0, 0.5)

    assert_suits_a_gpu(
        for_cuda(step, batch.shards, batch.blank_cells(), model, approximation, np.array(1))
    )


def test_sharding_over_devices_gives_the_same_fit(batched, child, tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    printed = child("fit_variational_in_shards", tmp_path / "fit.nc", **flags).communicate()[0]
    assert json.loads(printed) == {"0": 2, "1": 2}
    sharded = ll.load(tmp_path / "fit.nc")
    assert adjusted_rand_score(sharded.labels, batched.labels) == 1
    xr.testing.assert_allclose(sharded._draws.posterior, batched._draws.posterior, rtol=1e-4)
