"""What can be shown about accelerators without one."""

import json
import re
from functools import partial

import jax
import numpy as np
import xarray as xr

import lamb_long as ll
from lamb_long.engine import compiled, runs
from lamb_long.engine.lanes import stack
from lamb_long.engine.runner import block_arguments
from lamb_long.kernels.chain import BLOCK_LENGTH, advance
from tests.engine import studies
from tests.engine.children import SHARDED_JOBS


def test_a_batch_of_chains_lowers_for_cuda_with_no_callback():
    arguments = stack([block_arguments(lane) for lane in studies.begin(studies.MIXED).lanes])
    leaves, structure = jax.tree.flatten(arguments)

    def batched(*leaves):
        block = jax.vmap(partial(advance, keep_effects=False))
        return jax.tree.leaves(block(*jax.tree.unflatten(structure, leaves)))

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(batched), platforms=["cuda"])(*leaves)
    module = exported.mlir_module()
    assert "stablehlo.while" in module
    calls = re.findall(r"custom_call @([\w$.]+)", module)
    assert not [name for name in calls if re.search("callback|lapack|python", name)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)\b", module)


class Watched:
    """A device array that notes its name when the host reads it."""

    def __init__(self, array, name, reads):
        self.array, self.name, self.reads = array, name, reads

    def __array__(self, dtype=None, copy=None):
        self.reads.add(self.name)
        return np.array(self.array, dtype)

    def __float__(self):
        return float(np.asarray(self))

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
    assert run.lanes[0].error is None
    assert sent == {"2.labels", "2.scale"}
    assert max(recorded) == len(run.panel.ids)
    for_split_merge = {"factors", "labels", "concentration", "shrinkage_rate"}
    assert reads[0] == {"sweeps_done", *(f"state.{field}" for field in for_split_merge)}
    # Later blocks also keep some whole parameter sets, but nothing with a value for each cell.
    assert not [read for read in set().union(*reads) if re.search("random_effects|tunings", read)]


def test_sharding_over_devices_gives_the_same_results(child, tmp_path):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    printed = child("fit_sharded", tmp_path, **flags).communicate()[0]
    assert json.loads(printed) == [dict.fromkeys("0123", 2)]
    for index, job in enumerate(SHARDED_JOBS):
        sharded, alone = ll.load(tmp_path / f"{index}.nc"), studies.fit(studies.GAUSSIAN, **job)
        xr.testing.assert_equal(sharded._draws.subject_draws, alone._draws.subject_draws)
        xr.testing.assert_allclose(sharded._draws.posterior, alone._draws.posterior, rtol=1e-5)
        xr.testing.assert_allclose(sharded._draws.snapshots, alone._draws.snapshots, rtol=1e-5)
        resumed = studies.fit(studies.GAUSSIAN, checkpoint=tmp_path / f"{index}.npz", **job)
        studies.assert_same_draws(resumed, sharded)
