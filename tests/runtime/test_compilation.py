"""One compilation a shape, a cache on disk, and no trace in JAX's global settings."""

import json
import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import lamb_long as ll
from lamb_long.kernels.numerics.segments import segment_sum
from lamb_long.runtime import background, cache, compiled, heap
from tests.support import studies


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


def ragged(values, index):
    return segment_sum(50, values, index)


def test_a_ragged_sum_is_not_a_loop_of_single_numbers():
    arguments = np.ones((2, 200)), np.arange(200) // 4
    with jax.enable_x64(True):
        kernel = compiled.executable(ragged, arguments, jax.devices("cpu")[:1])
        np.testing.assert_array_equal(kernel(*arguments), np.full((2, 50), 4))
    assert " while(" not in kernel.as_text()


def third(x):
    return x / 3


@pytest.fixture
def call(monkeypatch, tmp_path):
    """Call a tiny kernel as a new process would, and say how it was come by."""
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))

    def run(size=1):
        monkeypatch.setattr(compiled, "_executables", type(compiled._executables)())
        before = compiled.counts.copy()
        np.testing.assert_allclose(compiled.call(third, np.ones(size)), 1 / 3, rtol=1e-15)
        return [how for _, how in (compiled.counts - before).elements()]

    return run


@pytest.mark.parametrize(("library", "asked"), [("glibc", [0]), ("musl", []), ("", [])])
def test_only_glibc_is_asked_for_the_compilers_memory(call, monkeypatch, library, asked):
    calls = []
    libc = SimpleNamespace(malloc_trim=calls.append)
    monkeypatch.setattr(heap, "platform", SimpleNamespace(libc_ver=lambda: (library, "")))
    monkeypatch.setattr(heap, "ctypes", SimpleNamespace(CDLL=lambda name: libc))
    assert call() + call() == ["compiled", "loaded"]
    assert calls == asked


def test_the_users_matmul_precision_does_not_round_a_kernel(call):
    def square(x):
        return x @ x

    x, earlier = np.random.default_rng(0).normal(size=(9, 9)), jax.default_matmul_precision.value
    jax.config.update("jax_default_matmul_precision", "BF16_BF16_F32")
    try:
        np.testing.assert_allclose(compiled.call(square, x), x @ x, atol=1e-13)
    finally:
        jax.config.update("jax_default_matmul_precision", earlier)


def test_what_was_compiled_with_less_effort_is_not_handed_on(call):
    earlier = jax.config.jax_optimization_level
    jax.config.update("jax_optimization_level", "O0")
    try:
        call()
    finally:
        jax.config.update("jax_optimization_level", earlier)
    assert call() == ["compiled"]


def test_the_exit_waits_for_the_compiler_and_keeps_its_status(child):
    process = child("fail_while_compiling", 0.5, **{cache.VARIABLE: ""})
    assert process.communicate(timeout=120)[0].endswith("traced\n")
    assert process.returncode == 3


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_that_wait(child):
    process = child("fail_while_compiling", 600, **{cache.VARIABLE: ""})
    assert process.stdout.readline().strip() == background.WAITING
    process.send_signal(signal.SIGINT)
    assert process.wait(120) == 130


def test_a_damaged_entry_is_compiled_again(call, tmp_path):
    assert call() + call() + call(size=2) == ["compiled", "loaded", "compiled"]
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-10])
    assert call() + call() == ["compiled", "loaded"]


@pytest.mark.parametrize("folder", ["", "a file/cache"])
def test_the_cache_can_be_off_or_unusable(call, folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a file").touch()
    monkeypatch.setenv(cache.VARIABLE, folder)
    assert call() + call() == ["compiled", "compiled"]


def test_the_cache_is_bounded(call, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 2)
    for size in (1, 2, 3):
        call(size)
    assert len(list(tmp_path.iterdir())) == 2


def test_an_entry_that_loads_but_cannot_run_is_compiled_again(call, monkeypatch):
    def lost(*arguments):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function divide_kernel not found")

    call()
    with monkeypatch.context() as patch:
        patch.setattr(cache.serialize_executable, "deserialize_and_load", lambda *a, **k: lost)
        assert sorted(call()) == ["compiled", "loaded"]
    assert call() == ["loaded"]


def test_jaxs_own_cache_takes_the_place_of_ours(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    environment = {
        cache.VARIABLE: str(ours),
        "JAX_COMPILATION_CACHE_DIR": str(theirs),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    code = "import numpy as np; from lamb_long.runtime.compiled import call\n"
    code += "print(call(lambda x: x / 3, np.array(6.0)))"
    for done in range(3):
        printed = subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | environment
        )
        assert float(printed) == 2
        if done == 0:
            shutil.rmtree(ours, ignore_errors=True)
    assert any(theirs.iterdir())
    assert not ours.exists()


def test_lapack_is_linked_for_the_executables_device(call, monkeypatch):
    """Lowered for the default backend, which may be CUDA, it would link nothing."""
    call()
    placed, device_put = [], jax.device_put
    monkeypatch.setattr(
        jax, "device_put", lambda x, to: placed.append((x, to)) or device_put(x, to)
    )
    cache._link_lapack.cache_clear()
    assert call() == ["loaded"]
    assert [to for x, to in placed if isinstance(x, np.ndarray)] == [jax.devices("cpu")[0]]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_what_others_can_write_to_is_not_loaded(call, tmp_path):
    call()
    next(tmp_path.iterdir()).chmod(0o666)
    assert call() + call() == ["compiled", "loaded"]
    tmp_path.chmod(0o775)
    with pytest.warns(ll.LambLongWarning, match="Others can write to .* 'chmod go-w'"):
        assert call() == ["compiled"]
    tmp_path.chmod(0o755)
    assert call() == ["loaded"]


def test_a_tilde_is_the_home_folder(call, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv(cache.VARIABLE, "~/x")
    call()
    assert [path.parts[-3:-1] for path in tmp_path.rglob("*.xla")] == [("home", "x")]


def test_a_read_only_cache_is_read(call, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError("Read-only file system")

    call()
    monkeypatch.setattr(os, "utime", refuse)
    assert call() == ["loaded"]


def test_like_nodes_share_entries_and_unlike_ones_do_not(call, monkeypatch, tmp_path):
    def on(node, text):
        (tmp_path / "cpuinfo").write_text(text)
        monkeypatch.setattr(cache.platform, "node", lambda: node)
        monkeypatch.setattr(cache, "_installation", cache.cache(installation))
        return call()

    installation = cache._installation.__wrapped__
    monkeypatch.setattr(cache, "CPU_INFO", tmp_path / "cpuinfo")
    assert on("a", "cpu MHz : 2000\nflags : sse2 avx2\n") == ["compiled"]
    assert on("b", "cpu MHz : 3100\nflags : sse2 avx2\n" * 2) == ["loaded"]
    assert on("a", "cpu MHz : 2000\nflags : sse2\n") == ["compiled"]


def test_the_cuda_plugins_version_is_part_of_the_key(monkeypatch):
    client = SimpleNamespace(platform_version="cuda 12090")
    gpu = SimpleNamespace(id=0, device_kind="A100", platform="gpu", client=client)
    monkeypatch.setattr(cache, "_plugins", cache._plugins.__wrapped__)
    keys = set()
    for number in ("0.10.1", "0.10.2"):
        plugin = SimpleNamespace(name="jax_cuda12_plugin", version=number)
        monkeypatch.setattr(cache, "distributions", lambda plugin=plugin: [plugin])
        keys.add(cache.environment([gpu]))
    assert len(keys) == 2
