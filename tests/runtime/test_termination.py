"""SIGTERM leaves whole files, and a host program's own arrangements alone."""

import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lamb_long.runtime import termination
from lamb_long.runtime.files import replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

WRITING = """
import os, signal, sys, threading
from lamb_long.runtime.files import replacing

def write_for_ever():
    with replacing(sys.argv[1] + "/background") as temporary:
        temporary.touch()
        begun.set()
        threading.Event().wait()

begun = threading.Event()
threading.Thread(target=write_for_ever, daemon=True).start()
begun.wait()
with replacing(sys.argv[1] + "/main") as temporary:
    signal.raise_signal(signal.SIGTERM)
    signal.raise_signal(signal.SIGTERM)
    temporary.write_text("whole")
print("went on")
"""


def test_a_file_is_finished_and_no_temporary_one_is_left(tmp_path):
    command = [sys.executable, "-c", WRITING, tmp_path]
    done = subprocess.run(command, capture_output=True, cwd=Path(__file__).parents[2], timeout=120)
    assert (done.returncode, done.stdout) == (-signal.SIGTERM, b"")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"main": "whole"}


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize("handler", [signal.SIG_IGN, print])
def test_a_hosts_handler_stays(handle, handler):
    handle(handler)
    with termination.orderly(), termination.postponed():
        assert signal.getsignal(signal.SIGTERM) is handler
    assert signal.getsignal(signal.SIGTERM) is handler


def test_the_default_comes_back(handle):
    handle(signal.SIG_DFL)
    with pytest.raises(LookupError), termination.orderly():
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        raise LookupError
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_another_thread_sets_no_handler(handle, tmp_path):
    def write():
        with termination.orderly(), replacing(tmp_path / "a") as temporary:
            temporary.touch()
            return signal.getsignal(signal.SIGTERM)

    handle(signal.SIG_DFL)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(write).result() == signal.SIG_DFL
