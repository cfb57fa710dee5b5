"""Running a method's tasks in threads, and showing how far they have come."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import jax
from rich import progress as bars
from rich.console import Console

from ..runtime import threads
from ..runtime.machine import count_cores

POLL_SECONDS = 0.2
Result = TypeVar("Result")


def progress_bar(shown: bool) -> bars.Progress:
    """A bar with the time left, on standard error."""
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        refresh_per_second=4,
        disable=not shown,
    )


def in_threads(
    tasks: Sequence[Callable[[], Result]],
    batched: bool,
    stop: threading.Event,
    poll: Callable[[], None],
) -> list[Result]:
    """Run tasks with float64 enabled: a core each, or in turn if ``batched`` devices do the work.

    This thread calls ``poll`` meanwhile. After any exception, ``stop`` asks the rest to end.
    """

    def run(task: Callable[[], Result]) -> Result:
        with jax.enable_x64(True), threads.held():  # A thread inherits neither.
            return task()

    with threads.held(), ThreadPoolExecutor(1 if batched else count_cores()) as pool:
        try:
            futures = [pool.submit(run, task) for task in tasks]
            pending = set(futures)
            while pending:
                done, pending = wait(pending, POLL_SECONDS)
                for future in done:
                    future.result()
                poll()
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise
    return [future.result() for future in futures]
