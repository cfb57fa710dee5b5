"""Threads for the compiler, which a fit need not wait for but the interpreter must.

XLA cannot be interrupted, and a process aborts if Python shuts down around a thread that is in it.
"""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import jax  # Its own exit handler is registered first, and so runs after ours.

#: A wait that is longer than this is explained.
QUIET_SECONDS = 1.0
WAITING = "Waiting for the compiler to stop. Ctrl-C ends the process at once."

#: Each thread begun here, and whether it has gone into JAX.
_awaited: WeakKeyDictionary[threading.Thread, bool] = WeakKeyDictionary()
_lock, _exiting = threading.Lock(), threading.Event()


def begin(action: Callable[[], Any]) -> Future:
    """Run an action with float64 enabled. It must call ``proceed`` before each long step."""
    future: Future = Future()

    def run() -> None:
        try:
            with jax.enable_x64(True):  # threads do not inherit it
                future.set_result(action())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    with _lock:
        if not _exiting.is_set():  # A later exit handler may still fit, and waits for itself.
            _awaited[thread] = False
    thread.start()
    return future


def proceed() -> None:
    """Have the exit wait for this thread, or raise ``CancelledError`` if it has begun."""
    with _lock:
        if (thread := threading.current_thread()) in _awaited:
            if _exiting.is_set():
                raise CancelledError
            _awaited[thread] = True


@atexit.register
def _wait() -> None:
    with _lock:
        _exiting.set()
        threads = [thread for thread, busy in _awaited.items() if busy]
    try:
        for thread in threads:
            thread.join(QUIET_SECONDS)
        if any(thread.is_alive() for thread in threads):
            with suppress(OSError, ValueError):  # The stream may be closed.
                print(WAITING, file=sys.stderr, flush=True)
        for thread in threads:
            thread.join()
    except KeyboardInterrupt:
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(128 + signal.SIGINT)
