"""Limits on cores and memory, as containers, schedulers and accelerators set them."""

import os
from types import SimpleNamespace

import jax
import pytest

import lamb_long as ll
from lamb_long.engine import machine, memory
from tests.engine import studies

MIB = 2**20


@pytest.fixture
def groups(monkeypatch, tmp_path):
    """Stand in for Linux's control groups, with these files."""
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)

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


def test_without_groups_there_is_no_limit(groups):
    assert machine.count_cores() == 64
    assert machine.free_memory() > 100 * MIB


def need(fit, devices):
    return memory.estimate(fit._panel, fit._settings, devices)


def test_the_estimate_covers_what_a_fit_keeps(mixed_fit):
    kept = sum(group.nbytes for group in mixed_fit._draws[:4])
    assert kept < sum(need(mixed_fit, jax.devices()).host.values()) < 50 * kept


def test_an_accelerators_memory_is_checked(mixed_fit):
    stats = {"bytes_in_use": MIB}
    gpus = [SimpleNamespace(platform="gpu", memory_stats=lambda: stats)] * 2
    stats["bytes_limit"] = MIB + 0.75 * need(mixed_fit, gpus[:1]).device
    assert "Or give more devices" in str(memory.shortage([need(mixed_fit, gpus[:1])], gpus[:1]))
    assert memory.shortage([need(mixed_fit, gpus)], gpus) is None


def test_jobs_that_only_fit_alone_take_turns(gaussian_fit, monkeypatch):
    one = sum(need(gaussian_fit, jax.devices()).host.values())
    monkeypatch.setattr(machine, "free_memory", lambda: int(1.5 * one))
    monkeypatch.setattr("lamb_long.engine.many.group_size", lambda devices: 3)
    together = []
    monkeypatch.setattr("lamb_long.engine.many.sample", lambda runs: together.append(len(runs)))
    monkeypatch.setattr(
        "lamb_long.engine.runs.Run.posterior", lambda run: gaussian_fit._findings.posterior
    )
    jobs = [{}, {"seed": 1}, {"num_samples": 10**7}]
    with pytest.warns(ll.LambLongWarning, match="1 of 3 fits failed.*GiB is free"):
        ll.fit_many(jobs, data=studies.simulate()[0], progress=False, **studies.GAUSSIAN)
    assert together == [1, 1]


def test_a_similarity_matrix_that_cannot_fit_is_refused(gaussian_fit, monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 8 * 90**2)
    with pytest.raises(ll.InputError, match=r"Use fit\.membership"):
        gaussian_fit.similarity()
