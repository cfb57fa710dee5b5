"""Chains that go on until their diagnostics pass."""

import numpy as np
import pytest

import lamb_long as ll
from lamb_long import options as settings
from lamb_long.inference import tasks
from lamb_long.inference.mcmc import chains, runs
from lamb_long.posterior import diagnostics
from tests.support import studies

OPEN = studies.GAUSSIAN | {"num_warmup": None, "num_samples": None, "until": "all"}


@pytest.fixture(autouse=True)
def short_tries(monkeypatch):
    monkeypatch.setitem(settings.LENGTHS, "num_warmup", 100)
    monkeypatch.setitem(settings.LENGTHS, "num_samples", 200)


@pytest.fixture
def never_enough(monkeypatch):
    monkeypatch.setattr(diagnostics, "LEAST_ESS", 10**6)


@pytest.mark.parametrize("tries", [1, 3])
def test_the_chains_stop_at_the_first_try_that_passes(tries, monkeypatch):
    verdicts = iter([["a reason"]] * (tries - 1) + [[]])
    monkeypatch.setattr(runs, "unsettled", lambda *_: next(verdicts))
    fit = studies.fit(OPEN)
    assert (fit._settings.thin, fit._draws.posterior.sizes["draw"]) == (2 ** (tries - 1), 200)


@pytest.mark.filterwarnings("ignore:The cap of 5 clusters")
def test_at_the_cap_the_warning_and_the_bar_say_what_is_unsettled(never_enough, monkeypatch):
    shown, update = [], tasks.bars.Progress.update

    def note(bar, task, **changes):
        shown.append(changes.get("description") or "")
        update(bar, task, **changes)

    monkeypatch.setattr(tasks.bars.Progress, "update", note)
    with pytest.warns(ll.LambLongWarning, match="by the cap of 2,100 sweeps.* effective draws"):
        fit = ll.fit(studies.simulate()[0], **OPEN)
    assert any(text.startswith("Going on, as") and "effective" in text for text in shown)
    assert "after 500 warm-up sweeps, keeping one sweep in 8" in " ".join(
        str(fit.summary()).split()
    )


def test_lengthened_chains_keep_evenly_spaced_sweeps_of_one_unbroken_run(never_enough):
    fit, whole = studies.fit(OPEN), studies.fit(studies.GAUSSIAN, num_samples=2000)
    for name in ("posterior", "subject_draws"):
        for variable, values in getattr(fit._draws, name).items():
            np.testing.assert_array_equal(values, getattr(whole._draws, name)[variable][:, 407::8])
    every = whole._draws.posterior["concentration"][0, 599::200]
    np.testing.assert_array_equal(fit._draws.snapshots["concentration"][:8], every)


@pytest.mark.parametrize("given", [{"num_warmup": 50}, {"num_samples": 30}, {"thin": 2}])
def test_any_length_that_is_named_fixes_them_all(given, never_enough):
    fit = studies.fit(OPEN | given)
    assert {
        name: getattr(fit._settings, name) for name in settings.LENGTHS
    } == settings.LENGTHS | given
    assert fit._draws.method.ends[0].carry.sweeps_done < fit._settings.sweeps + 25


def test_a_checkpoint_resumes_in_a_later_try(never_enough, monkeypatch, tmp_path):
    unbroken, finish_block = studies.fit(OPEN), chains.Chain.finish_block

    def fail(chain, *arguments):
        if chain.sweeps_done == 800:
            raise MemoryError
        finish_block(chain, *arguments)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(chains.Chain, "finish_block", fail)
        studies.fit(OPEN, checkpoint=tmp_path / "chains.npz")
    monkeypatch.delattr(runs, "initial_states")
    studies.assert_same_draws(studies.fit(OPEN, checkpoint=tmp_path / "chains.npz"), unbroken)


def test_each_of_many_fits_goes_on_for_itself(never_enough):
    jobs = [OPEN, studies.GAUSSIAN | {"n_clusters": 2}]
    long, short = ll.fit_many(jobs, data=studies.simulate()[0], progress=False)
    studies.assert_same_draws(long, studies.fit(OPEN))
    assert (short._settings.sweeps, short.n_clusters) == (200, 2)
