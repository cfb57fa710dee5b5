"""One compilation a shape, a cache on disk, and no trace in JAX's global settings."""

import json

import jax
import numpy as np
import pytest

import lamb_long as ll
from lamb_long.engine import compiled
from tests.engine import studies


def test_other_data_priors_and_lengths_compile_nothing():
    studies.fit(studies.GAUSSIAN)
    before = compiled.counts.copy()
    visits = studies.simulate(seed=5, sizes=[45, 45])[0].iloc[::2]
    changes = dict(priors="paper", seed=3, num_chains=3, num_warmup=40, num_samples=20, thin=2)
    studies.fit(studies.GAUSSIAN, visits, **changes)
    assert compiled.counts == before


def test_a_second_process_loads_the_kernels_and_keeps_its_settings(gaussian_fit, child, tmp_path):
    report = json.loads(child("fit_and_count", tmp_path / "fit.nc").communicate()[0])
    assert report["counts"] == {"advance loaded": 1, "fit_mixed_models loaded": 1}
    assert report["changed"] == []
    studies.assert_same_draws(ll.load(tmp_path / "fit.nc"), gaussian_fit)


def test_draws_are_numpy_float64_while_the_user_keeps_float32(gaussian_fit):
    values = gaussian_fit._draws.posterior["total_log_likelihood"].data
    assert type(values) is np.ndarray
    assert (values != values.astype(np.float32)).any()
    assert jax.numpy.ones(1).dtype == np.float32


def third(x):
    return x / 3


@pytest.fixture
def call(monkeypatch, tmp_path):
    """Call a tiny kernel as a new process would, and say how it was come by."""
    monkeypatch.setenv(compiled.CACHE_VARIABLE, str(tmp_path))

    def run(size=1):
        monkeypatch.setattr(compiled, "_executables", type(compiled._executables)())
        before = compiled.counts.copy()
        np.testing.assert_allclose(compiled.call(third, np.ones(size)), 1 / 3, rtol=1e-15)
        return [how for _, how in (compiled.counts - before).elements()]

    return run


def test_a_damaged_entry_is_compiled_again(call, tmp_path):
    assert call() + call() + call(size=2) == ["compiled", "loaded", "compiled"]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-10])
    assert call() + call() == ["compiled", "loaded"]


@pytest.mark.parametrize("folder", ["", "a file/cache"])
def test_the_cache_can_be_off_or_unusable(call, folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a file").touch()
    monkeypatch.setenv(compiled.CACHE_VARIABLE, folder)
    assert call() + call() == ["compiled", "compiled"]


def test_the_cache_is_bounded(call, monkeypatch, tmp_path):
    monkeypatch.setattr(compiled, "MOST_ON_DISK", 2)
    for size in (1, 2, 3):
        call(size)
    assert len(list(tmp_path.iterdir())) == 2
