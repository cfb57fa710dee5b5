"""Limits on cores and memory, as containers, schedulers and accelerators set them."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import psutil
import pytest

import lamb_long as ll
from lamb_long.inference import footprint
from lamb_long.inference.methods import METHODS
from lamb_long.runtime import machine
from tests.support import studies

MIB = 2**20


@pytest.fixture
def groups(monkeypatch, tmp_path):
    """Stand in for Linux's control groups, with these files."""
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


VERSION_2 = {
    "own": "0::/slurm/job_7/step_0/task_0",
    "slurm/job_7/step_0/task_0/memory.max": "max",
    "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
    "slurm/job_7/memory.max": 100 * MIB,
    "slurm/job_7/memory.stat": f"anon {30 * MIB}\nfile {60 * MIB}",
    "slurm/job_7/cpu.max": "250000 100000",
}
VERSION_1 = {
    "own": "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/slurm/job_7/memory.limit_in_bytes": 100 * MIB,
    "memory/slurm/job_7/memory.stat": f"rss 0\ntotal_rss {30 * MIB}",
    "cpu,cpuacct/cpu.cfs_quota_us": 300000,
    "cpu,cpuacct/cpu.cfs_period_us": 100000,
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_a_parent_groups_limits_count(groups, files):
    groups(files)
    assert (machine.count_cores(), machine.free_memory()) == (3, 70 * MIB)


@pytest.mark.parametrize(
    "files",
    [
        VERSION_2 | {"slurm/job_7/memory.high": 80 * MIB},
        VERSION_2 | {"slurm/job_7/memory.stat": f"anon {30 * MIB}\nshmem {20 * MIB}"},
        VERSION_1
        | {"memory/slurm/job_7/memory.stat": f"shmem 0\ntotal_rss 0\ntotal_shmem {50 * MIB}"},
    ],
)
def test_a_throttle_and_files_in_memory_count(groups, files):
    groups(files)
    assert machine.free_memory() == 50 * MIB


@pytest.fixture
def process(monkeypatch):
    """Stand in for this process, which has the limits that are put in the result."""
    limits, usage = {}, SimpleNamespace(rss=30 * MIB, data=400 * MIB, vms=2000 * MIB)
    own = SimpleNamespace(
        memory_info=lambda: usage, rlimit=lambda kind: [limits.get(kind, psutil.RLIM_INFINITY)]
    )
    monkeypatch.setattr(machine.psutil, "Process", lambda: own)
    return limits


@pytest.mark.parametrize(
    "memory",
    [{"MEM_PER_NODE": "100"}, {"MEM_PER_NODE": "0", "MEM_PER_CPU": "25", "CPUS_ON_NODE": "4"}],
)
def test_slurms_variables_count(groups, process, memory, monkeypatch):
    for name, value in (memory | {"CPUS_PER_TASK": "4"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (machine.count_cores(), machine.free_memory()) == (4, 70 * MIB)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces these limits")
@pytest.mark.parametrize(
    ("name", "limit", "free", "refusal"),
    [
        ("RLIMIT_AS", 1900, 0, "JAX needs over 2 GiB"),
        ("RLIMIT_AS", 2100, 100, "address space, and 0.1 GiB is free"),
        ("RLIMIT_DATA", 500, 100, "address space, and 0.1 GiB is free"),
    ],
)
def test_a_low_ulimit_is_refused(process, nothing_compiles, name, limit, free, refusal):
    process[getattr(psutil, name)] = limit * MIB
    assert machine.free_memory() == free * MIB
    with pytest.raises(ll.InputError, match=f"{refusal}.*ulimit -v"):
        studies.fit(studies.GAUSSIAN)


def test_jaxs_default_device_is_ours():
    code = """
import jax
from lamb_long.runtime.devices import find_again, find_devices
with jax.default_device(jax.devices()[1]):
    print([each.id for each in (*find_devices(None), find_again(None), *find_devices("cpu"))])
with jax.default_device("cpu"):
    print(len(find_devices(None)))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.splitlines() == ["[1, 1, 0, 1]", "2"]


def test_without_groups_there_is_no_limit(groups):
    assert machine.count_cores() == 64
    assert machine.free_memory() > 100 * MIB


def need(fit, devices):
    return footprint.of_chains(fit._panel, fit._settings, devices)


def test_the_estimate_covers_what_a_fit_keeps(mixed_fit):
    kept = sum(group.nbytes for group in mixed_fit._draws[:4])
    assert kept < sum(need(mixed_fit, jax.devices()).host.values()) < 50 * kept


def test_an_accelerators_memory_is_checked(mixed_fit):
    stats = {"bytes_in_use": MIB}
    gpus = [SimpleNamespace(platform="gpu", memory_stats=lambda: stats)] * 2
    stats["bytes_limit"] = MIB + 0.75 * need(mixed_fit, gpus[:1]).device
    assert "Or give more devices" in str(footprint.shortage([need(mixed_fit, gpus[:1])], gpus[:1]))
    assert footprint.shortage([need(mixed_fit, gpus)], gpus) is None


def test_jobs_that_only_fit_alone_take_turns(gaussian_fit, monkeypatch):
    one = sum(need(gaussian_fit, jax.devices()).host.values())
    monkeypatch.setattr(machine, "free_memory", lambda: int(1.5 * one))
    monkeypatch.setattr("lamb_long.inference.many.group_size", lambda devices: 3)
    together = []
    counting = METHODS["mcmc"]._replace(run=lambda runs, _: together.append(len(runs)))
    monkeypatch.setitem(METHODS, "mcmc", counting)
    monkeypatch.setattr(
        "lamb_long.inference.mcmc.runs.SamplerRun.posterior",
        lambda run: gaussian_fit._findings.posterior,
    )
    jobs = [{}, {"seed": 1}, {"num_samples": 10**7}]
    with pytest.warns(ll.LambLongWarning, match="1 of 3 fits failed.*GiB is free"):
        ll.fit_many(jobs, data=studies.simulate()[0], progress=False, **studies.GAUSSIAN)
    assert together == [1, 1]


def test_a_similarity_matrix_that_cannot_fit_is_refused(gaussian_fit, monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 8 * 90**2)
    with pytest.raises(ll.InputError, match=r"Use fit\.membership"):
        gaussian_fit.similarity()
