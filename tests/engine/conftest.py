import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.engine import studies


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

    monkeypatch.setattr("lamb_long.engine.compiled.executable", refuse)


@pytest.fixture
def child():
    """Start a function of ``children.py`` in a new process, which does not outlive the test."""
    started = []

    def start(*arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", "tests.engine.children", *map(str, arguments)],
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
