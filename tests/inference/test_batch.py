"""Many fits, here and through executors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import lamb_long as ll
from lamb_long.inference.mcmc import chains
from tests.support import studies

SHARED = studies.GAUSSIAN | {"data": studies.simulate()[0], "progress": False}
JOBS = {"bad": {"features": ["wieght"]}, "plain": {}, "reseeded": {"seed": 1}}


def check(fits, gaussian_fit):
    assert list(fits) == list(JOBS)
    assert isinstance(fits["bad"], ll.InputError)
    assert "wieght" in str(fits["bad"])
    studies.assert_same_draws(fits["plain"], gaussian_fit)
    studies.assert_same_draws(fits["reseeded"], studies.fit(studies.GAUSSIAN, seed=1))


def fit_jobs(jobs=JOBS, **options):
    with pytest.warns(ll.LambLongWarning, match=f"1 of {len(jobs)} fits failed"):
        return ll.fit_many(jobs, **SHARED, **options)


def test_each_job_gives_what_fit_would(gaussian_fit):
    check(fit_jobs(), gaussian_fit)


def test_a_failure_while_sampling_spares_the_other_fits(gaussian_fit, monkeypatch):
    finish_block = chains.Chain.finish_block

    def fail(chain, *arguments):
        if chain.settings.seed == 1 and chain.sweeps_done == 50:
            raise MemoryError
        finish_block(chain, *arguments)

    monkeypatch.setattr(chains.Chain, "finish_block", fail)
    failed, spared = fit_jobs([{"seed": 1}, {}])
    assert isinstance(failed, MemoryError)
    studies.assert_same_draws(spared, gaussian_fit)


def test_jobs_of_different_shapes_keep_their_order(gaussian_fit, mixed_fit):
    jobs = iter([studies.MIXED, studies.GAUSSIAN, studies.MIXED])
    fits = ll.fit_many(jobs, data=SHARED["data"], progress=False)
    for found, expected in zip(fits, [mixed_fit, gaussian_fit, mixed_fit], strict=True):
        studies.assert_same_draws(found, expected)


def test_a_pool_of_spawned_processes(gaussian_fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        check(fit_jobs(executor=pool), gaussian_fit)


def test_a_job_that_an_executor_refuses_spares_the_others(gaussian_fit):
    class Choosy(ThreadPoolExecutor):
        def submit(self, function, jobs, *arguments, **options):
            if jobs[0].args[0].get("seed") == 1:
                raise RuntimeError("The queue is full.")
            return super().submit(function, jobs, *arguments, **options)

    with Choosy(1) as pool:
        spared, refused = fit_jobs([{}, {"seed": 1}], executor=pool)
    assert str(refused) == "The queue is full."
    studies.assert_same_draws(spared, gaussian_fit)


def test_a_local_dask_cluster(gaussian_fit, dask_cluster):
    from dask.distributed import Client

    with Client(dask_cluster, set_as_default=False) as client:
        check(fit_jobs(executor=client.get_executor()), gaussian_fit)


def test_mistakes_in_the_jobs(tmp_path, nothing_compiles):
    assert ll.fit_many([], **SHARED) == []
    with pytest.raises(ll.InputError, match="Each job must be a dict"):
        ll.fit_many({"seed": 1}, **SHARED)
    twins = [{"checkpoint": tmp_path / "a"}, {"checkpoint": f"{tmp_path}/./a"}]
    with pytest.raises(ll.InputError, match="same checkpoint"):
        ll.fit_many(twins, **SHARED)
    assert "unexpected keyword argument 'sed'" in str(fit_jobs([{"sed": 1}])[0])
    assert "to fit_many itself" in str(fit_jobs([{"device": "cpu"}])[0])
