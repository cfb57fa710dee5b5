"""Fits that many tests share, and other processes for them to run in."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import studies


@pytest.fixture(scope="session")
def mixed_fit():
    return studies.fit(studies.MIXED)


@pytest.fixture(scope="session")
def gaussian_fit():
    return studies.fit(studies.GAUSSIAN)


@pytest.fixture
def nothing_compiles(monkeypatch):
    """For what must be refused at the door."""

    def refuse(*arguments, **options):
        raise AssertionError("A kernel was asked for.")

    monkeypatch.setattr("lamb_long.runtime.compiled.executable", refuse)


@pytest.fixture
def dask_cluster(tmp_path):
    from dask.distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    ) as cluster:
        yield cluster


@pytest.fixture
def child():
    """Start a function of ``children.py`` in a new process, which does not outlive the test."""
    started = []

    def start(*arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", "tests.support.children", *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
