"""Putting things in order when SIGTERM arrives, and then ending as the signal would have.

Only the main thread of a program that has left SIGTERM alone is affected.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

#: Temporary files that any thread is writing now.
unfinished: set[Path] = set()
_received = False
_postponed = False


class Terminated(BaseException):
    """Unwinds the stack as far as the outermost ``orderly`` block."""


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def check() -> None:
    """Act on a SIGTERM that had to wait, or whose exception a finaliser swallowed."""
    if _received and not _postponed and _on_main_thread():
        raise Terminated


def _receive(*_: object) -> None:
    global _received
    if not _received:  # Schedulers repeat the signal, which must not cut the tidying short.
        _received = True
        check()


def _end(error: BaseException | None) -> NoReturn:
    for path in list(unfinished):
        with suppress(OSError):
            path.unlink()
    with suppress(OSError, ValueError, AttributeError):  # The streams may be closed or absent.
        print("Stopped by SIGTERM.", *getattr(error, "__notes__", []), file=sys.stderr, flush=True)
        sys.stdout.flush()
    signal.raise_signal(signal.SIGTERM)
    sys.exit(128 + signal.SIGTERM)  # A container's first process is not ended by the signal.


@contextmanager
def orderly() -> Iterator[None]:
    """On SIGTERM run the block's ``finally`` clauses, print the exception's notes, and end."""
    if not _on_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    error = None
    try:
        signal.signal(signal.SIGTERM, _receive)
        yield
    except BaseException as raised:
        error = raised
        raise
    finally:
        if signal.getsignal(signal.SIGTERM) is _receive:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if _received:
            _end(error)
        del error  # Its traceback holds this frame.


@contextmanager
def postponed() -> Iterator[None]:
    """Let the block finish before a SIGTERM that arrives during it takes effect."""
    global _postponed
    if not _on_main_thread() or _postponed:
        yield
        return
    with orderly():
        already, _postponed = _received, True
        try:
            yield
        finally:
            _postponed = False
        if not already:
            check()
