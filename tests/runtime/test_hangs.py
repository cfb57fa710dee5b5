"""LAPACK is never given a batch on a CPU, where jaxlib 0.10 could wait on itself for ever."""

import re

import jax
import numpy as np
import pytest

from benchmarks import hangs
from lamb_long.inference.mcmc.runner import batch_arguments
from lamb_long.kernels.mcmc.chain import advance_chains
from lamb_long.kernels.numerics import lapack
from lamb_long.runtime import compiled
from tests.support import studies


def lapack_ranks(hlo):
    """The numbers of axes in the matrices that a program hands to LAPACK."""
    shapes = re.findall(r'= \(?\w+\[([\d,]*)\].*custom_call_target="lapack', hlo)
    return {len(shape.split(",")) for shape in shapes}


def lowered(function, *arguments, batched=False, **static):
    with jax.enable_x64(True):
        request = compiled._Request.of(function, arguments, jax.devices("cpu")[:1], batched, static)
        return request.lower()


def test_no_program_of_a_fit_or_a_prediction_has_a_batch(monkeypatch):
    executable, programs = compiled.executable, {}

    def note(function, *rest, **options):
        programs[function.__name__] = executable(function, *rest, **options)
        return programs[function.__name__]

    monkeypatch.setattr(compiled, "executable", note)
    studies.fit(studies.MIXED).predict(studies.simulate()[0])
    studies.fit(studies.MIXED | studies.VARIATIONAL)
    ranks = {name: lapack_ranks(program.as_text()) for name, program in programs.items()}
    assert set().union(*ranks.values()) == {2}
    assert all(ranks[name] for name in ("advance", "local_step", "update"))


def test_nor_have_sharded_chains():
    arguments = batch_arguments([studies.begin(studies.GAUSSIAN).chains])
    program = lowered(advance_chains, *arguments, batched=True, keep_effects=False)
    assert lapack_ranks(program.as_text("hlo")) == {2}


def everything(matrix, right):
    lower = lapack.cholesky(matrix)
    solved = lapack.forward(lower, right), lapack.backward(lower, right)
    return lower, *solved, lapack.whitener(matrix), lapack.log_determinant(matrix)


@pytest.mark.parametrize("batched", [False, True])
def test_one_at_a_time_gives_what_numpy_does(batched):
    root, right = np.random.default_rng(0).normal(size=(2, 2, 3, 4, 4))
    matrix = root @ root.swapaxes(2, 3) + np.eye(4)
    program = lowered(everything, matrix, right, batched=batched)
    assert lapack_ranks(program.as_text("hlo")) == {2}
    white = np.linalg.inv(lower := np.linalg.cholesky(matrix))
    expected = lower, white @ right, white.swapaxes(2, 3) @ right, white
    with jax.enable_x64(True):
        found = program.compile()(matrix, right)
    for ours, theirs in zip(found, (*expected, np.linalg.slogdet(matrix)[1]), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_gpu_keeps_its_batches():
    arguments = np.ones((2, 3, 4, 4), np.float32)
    program = compiled.trace(everything, tuple(arguments), "gpu").lower()
    assert lapack_ranks(program.as_text("hlo")) == {3}


def test_a_shape_that_hung_finishes_and_the_grid_resumes(tmp_path, capsys):
    words = ["fit-44-58-spline-8-gaussian", "--out", str(tmp_path / "hangs.csv"), "--timeout"]
    assert [hangs.main([*words, seconds]) for seconds in ("0.01", "300", "0.01")] == [1, 0, 0]
    assert re.findall(": (.*) after", capsys.readouterr().out) == ["out of time", "finished"]
