"""Many fits side by side, on this machine's devices or through an executor."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, NamedTuple, TypeVar

from ..data import Panel
from ..errors import LambLongWarning
from ..options import Settings
from ..posterior.fitted import Posterior
from ..runtime import termination, threads
from ..runtime.devices import find_devices, is_batched
from ..runtime.files import StrPath
from ..runtime.machine import count_cores
from . import footprint
from .methods import METHODS, Run
from .tasks import progress_bar

Key = TypeVar("Key")
Value = TypeVar("Value")

#: Fits held in memory together for each accelerator. A CPU holds one for each core.
FITS_PER_DEVICE = 8


class Plan(NamedTuple):
    """One fit, checked and ready to start, and what is to be made of its posterior."""

    panel: Panel
    settings: Settings
    finish: Callable[[Posterior], Any]
    checkpoint: StrPath | None = None


#: A plan, or a function that makes one. An executor's worker then reads the data itself.
Task = Plan | Callable[[], Plan]


def group_size(devices: Sequence[Any]) -> int:
    """How many fits run side by side on these devices, memory permitting."""
    return FITS_PER_DEVICE * len(devices) if is_batched(devices) else count_cores()


@threads.single_threaded
def _attempt(action: Callable[..., Value], *arguments: Any) -> Value | Exception:
    try:
        return action(*arguments)
    except Exception as error:
        return error


def _turns(plans: Mapping[int, Plan], devices: Sequence[Any]) -> Iterator[list[int]]:
    """The plans in order, as many at a time as fit in memory together."""
    needs = {
        k: METHODS[plan.settings.method].need(plan.panel, plan.settings, devices)
        for k, plan in plans.items()
    }
    turn: list[int] = []
    for k in plans:
        if turn and footprint.shortage([needs[each] for each in (*turn, k)], devices):
            yield turn
            turn = []
        turn.append(k)
    if turn:
        yield turn


@threads.single_threaded
def _run_together(tasks: Sequence[Task], device: Any) -> list[Any]:
    """Each task's result, or the exception that stopped it."""
    devices = find_devices(device)

    def begin(plan: Plan) -> Run:
        method = METHODS[plan.settings.method]
        return method.begin(plan.panel, plan.settings, devices, plan.checkpoint)

    def finish(plan: Plan, run: Run) -> Any:
        return plan.finish(run.posterior())

    def take(turn: Sequence[Plan]) -> list[Any]:
        pairs = list(zip(turn, pool.map(partial(_attempt, begin), turn), strict=True))
        begun = [(plan, run) for plan, run in pairs if not isinstance(run, Exception)]
        for name, method in METHODS.items():
            if runs := [run for plan, run in begun if plan.settings.method == name]:
                method.run(runs, False)
        return [r if isinstance(r, Exception) else _attempt(finish, plan, r) for plan, r in pairs]

    pool = ThreadPoolExecutor(count_cores())
    try:
        made = pool.map(lambda task: task if isinstance(task, Plan) else _attempt(task), tasks)
        results: dict[int, Any] = dict(enumerate(made))
        plans = {k: plan for k, plan in results.items() if isinstance(plan, Plan)}
        for turn in _turns(plans, devices):
            results.update(zip(turn, take([plans[k] for k in turn]), strict=True))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C need not wait for a start.
    return list(results.values())


def _outcomes(
    tasks: Sequence[Task], executor: Executor | None, device: Any
) -> Iterator[tuple[int, Any]]:
    if executor is None:
        size = group_size(find_devices(device))
        for first in range(0, len(tasks), size):
            yield from enumerate(_run_together(tasks[first : first + size], device), first)
        return
    futures = {}
    try:
        for k, task in enumerate(tasks):
            future = _attempt(executor.submit, _run_together, [task], device)
            if isinstance(future, Exception):
                yield k, future
            else:
                futures[future] = k
        for future in as_completed(futures):
            yield futures[future], _attempt(lambda done: done.result()[0], future)
    finally:
        for future in futures:
            future.cancel()


def run_all(
    tasks: Mapping[Key, Task],
    executor: Executor | None = None,
    device: Any = None,
    progress: bool = True,
) -> dict[Key, Any]:
    """Each task's result, or the exception that stopped it, with one warning for all of those."""
    with termination.orderly(), progress_bar(progress) as bar:
        outcomes = _outcomes(list(tasks.values()), executor, device)
        done = dict(bar.track(outcomes, len(tasks), description="Fits"))
    results = {key: done[k] for k, key in enumerate(tasks)}
    if failed := [key for key, result in results.items() if isinstance(result, Exception)]:
        message = (
            f"{len(failed)} of {len(tasks)} fits failed; each is returned as its exception. "
            f"First, job {failed[0]!r}: {results[failed[0]]}"
        )
        warnings.warn(message, LambLongWarning, stacklevel=3)
    return results
