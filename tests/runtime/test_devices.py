"""What can be shown about accelerators without one."""

import json
import re
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lamb_long as ll
from lamb_long.api import interpret, with_defaults
from lamb_long.data import prepare
from lamb_long.inference.mcmc import runs
from lamb_long.inference.mcmc.runner import arrange, batch_arguments
from lamb_long.inference.mcmc.runs import SamplerRun
from lamb_long.kernels.mcmc.chain import BLOCK_LENGTH, advance_chains
from lamb_long.kernels.model.mixed_model import fit_mixed_models
from lamb_long.kernels.numerics.segments import gather, segment_sum
from lamb_long.model.packing import pack
from lamb_long.runtime import compiled
from tests.support import events, studies
from tests.support.children import SHARDED_JOBS


def for_cuda(function, *arguments):
    with jax.enable_x64(True):
        return (
            compiled.trace(function, arguments, "gpu").lower(lowering_platforms=("cuda",)).as_text()
        )


def assert_suits_a_gpu(module):
    assert "stablehlo.while" in module
    calls = re.findall(r"custom_call @([\w$.]+)", module)
    assert not [name for name in calls if re.search("callback|lapack|python", name)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", module)
    assert "unique_indices = false" not in module, "a scatter would add in no fixed order"


def test_a_batch_of_chains_lowers_for_cuda_with_no_callback():
    arguments = batch_arguments([studies.begin(studies.MIXED).chains])
    assert_suits_a_gpu(for_cuda(jax.vmap(partial(advance_chains, keep_effects=False)), *arguments))


def test_a_joint_fits_chains_lower_for_cuda_with_no_callback():
    options = events.OPTIONS | events.SHORT | {"data": events.simulate()[0]}
    run = SamplerRun(*interpret(with_defaults(options)), jax.devices("cpu")[:1])
    arguments = batch_arguments([run.chains])
    assert_suits_a_gpu(for_cuda(jax.vmap(partial(advance_chains, keep_effects=False)), *arguments))


def test_ragged_data_are_summed_in_a_fixed_order():
    visits = studies.simulate()[0]
    visits = pd.concat([visits, visits.iloc[[0] * 30].assign(day=np.arange(700.0, 730))])
    options = dict(features=["weight"], families="student_t", covariates=["dose"])
    model = pack(prepare(visits, id="id", time="day", **options), ll.Priors())
    assert model.groups[0].data.cell is not None
    assert_suits_a_gpu(for_cuda(fit_mixed_models, model))


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_sums_over_runs_and_their_gradients(platform):
    index = np.array([1, 1, 1, 2, 4, 4, 4, 4, 4], np.int32)
    rng, members = np.random.default_rng(0), np.eye(6, dtype=np.float32)[index]
    values, totals = (rng.normal(size=(2, size)).astype(np.float32) for size in (9, 6))

    def both(values, totals):
        sums, back = jax.vjp(lambda x: segment_sum(6, x, index), values)
        handed, forth = jax.vjp(lambda x: gather(6, x, index), totals)
        return sums, *forth(values), handed, *back(totals)

    found = compiled.trace(both, (values, totals), platform).lower().compile()(values, totals)
    for each, expected in zip(
        found, [values @ members] * 2 + [totals @ members.T] * 2, strict=True
    ):
        np.testing.assert_allclose(each, expected, atol=1e-5)


def test_xla_knows_the_options_for_a_gpu():
    assert jax.jit(jax.numpy.negative).lower(1.0).compile(compiled.GPU_OPTIONS)(1.0) == -1


@pytest.mark.parametrize(
    ("counts", "n_devices", "lengths"),
    [([4], 1, [4]), ([4], 2, [2, 2]), ([4], 8, [1] * 4), ([4, 4], 2, [4, 4]), ([4, 2], 1, [2] * 3)],
)
def test_chains_on_one_device_share_their_data(counts, n_devices, lengths):
    models = [object() for _ in counts]
    chains = [
        SimpleNamespace(model=m) for m, n in zip(models, counts, strict=True) for _ in range(n)
    ]
    rows = arrange(chains, n_devices)
    assert [len(row) for row in rows] == lengths
    assert all(chain.model is row[0].model for row in rows for chain in row)


class Watched:
    """A device array that notes its name when the host reads it."""

    def __init__(self, array, name, reads):
        self.array, self.name, self.reads, self.shape = array, name, reads, array.shape

    def __array__(self, dtype=None, copy=None):
        self.reads.add(self.name)
        return np.array(self.array, dtype)

    def __int__(self):
        return int(np.asarray(self))


def test_only_small_arrays_move_between_blocks(monkeypatch):
    run = studies.begin(studies.MIXED, num_chains=1)
    executable, name = (
        compiled.executable,
        partial(jax.tree_util.keystr, simple=True, separator="."),
    )
    sent, reads, recorded = set(), [], set()

    def watched_executable(*description, **options):
        step = executable(*description, **options)

        def watched_step(*arguments):
            arguments = jax.tree.map(lambda leaf: getattr(leaf, "array", leaf), arguments)
            paths = jax.tree.leaves_with_path(arguments)
            sent.update(name(path) for path, leaf in paths if not isinstance(leaf, jax.Array))
            chain, record = step(*arguments)
            recorded.update(leaf.size // BLOCK_LENGTH for leaf in jax.tree.leaves(record))
            reads.append(set())
            watch = jax.tree.map_with_path(lambda p, a: Watched(a, name(p), reads[-1]), chain)
            return watch, record

        return watched_step

    monkeypatch.setattr(compiled, "executable", watched_executable)
    runs.sample([run])
    assert run.chains[0].error is None
    assert sent == {"2.labels", "2.scale"}
    assert max(recorded) == 20 * 3 * 3, "the components' precisions; then come the labels"
    for_split_merge = {"factors", "labels", "concentration", "shrinkage_rate"}
    assert reads[0] == {"sweeps_done", *(f"state.{field}" for field in for_split_merge)}
    # Later blocks also keep some whole parameter sets, but nothing with a value for each cell.
    assert not [read for read in set().union(*reads) if re.search("random_effects|tunings", read)]


def test_sharding_over_devices_gives_the_same_results(child, tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3", "JAX_PLATFORMS": "cpu"}
    printed = child("fit_sharded", tmp_path, **flags).communicate()[0]
    shards, proposing_together, predicting = json.loads(printed)
    assert shards == {device: [2, 2] for device in "012"}
    assert proposing_together == [8, 10], "all chains, until those of the short fit end"
    assert predicting == [2]
    for index, job in enumerate(SHARDED_JOBS):
        sharded, alone = ll.load(tmp_path / f"{index}.nc"), studies.fit(studies.GAUSSIAN, **job)
        xr.testing.assert_equal(sharded._draws.subject_draws, alone._draws.subject_draws)
        xr.testing.assert_allclose(sharded._draws.posterior, alone._draws.posterior, rtol=1e-5)
        xr.testing.assert_allclose(sharded._draws.snapshots, alone._draws.snapshots, rtol=1e-5)
        resumed = studies.fit(studies.GAUSSIAN, checkpoint=tmp_path / f"{index}.npz", **job)
        studies.assert_same_draws(resumed, sharded)
