"""Many fits at once, on this machine's devices or through an executor."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, overload

from .api import finish, interpret, with_defaults
from .engine.runner import count_cores, find_devices, is_batched
from .engine.runs import Run, progress_bar, sample
from .errors import InputError
from .result import Fit, warn

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
Options = Mapping[str, Any]

#: Fits held in memory together for each accelerator. A CPU holds one for each core.
FITS_PER_DEVICE = 8


def group_size(devices: Sequence[Any]) -> int:
    """How many fits run side by side on these devices."""
    return FITS_PER_DEVICE * len(devices) if is_batched(devices) else count_cores()


def _attempt(action: Callable[..., Value], *arguments: Any) -> Value | Exception:
    try:
        return action(*arguments)
    except Exception as error:
        return error


def _fit_together(jobs: Sequence[Options], device: Any) -> list[Fit | Exception]:
    devices = find_devices(device)

    def begin(keywords: Options) -> tuple[Run, int | None]:
        if "device" in keywords or "progress" in keywords:
            raise InputError("Give device and progress to fit_many itself, not to one job.")
        job = with_defaults(keywords)
        return Run(*interpret(job), devices, job.checkpoint), job.n_clusters

    with ThreadPoolExecutor(count_cores()) as pool:
        begun = list(pool.map(partial(_attempt, begin), jobs))
    if runs := [item[0] for item in begun if isinstance(item, tuple)]:
        sample(runs)
    return [_attempt(finish, *item) if isinstance(item, tuple) else item for item in begun]


def _outcomes(
    jobs: Sequence[Options], executor: Executor | None, device: Any
) -> Iterator[tuple[int, Fit | Exception]]:
    if executor is None:
        size = group_size(find_devices(device))
        for first in range(0, len(jobs), size):
            yield from enumerate(_fit_together(jobs[first : first + size], device), first)
        return
    futures = {}
    try:
        for k, job in enumerate(jobs):
            future = _attempt(executor.submit, _fit_together, [job], device)
            if isinstance(future, Exception):
                yield k, future
            else:
                futures[future] = k
        for future in as_completed(futures):
            yield futures[future], _attempt(lambda done: done.result()[0], future)
    finally:
        for future in futures:
            future.cancel()


@overload
def fit_many(jobs: Mapping[Key, Options], **options: Any) -> dict[Key, Fit | Exception]: ...  # type: ignore[overload-overlap]
@overload
def fit_many(jobs: Iterable[Options], **options: Any) -> list[Fit | Exception]: ...
def fit_many(  # type: ignore[misc]
    jobs: Mapping[Key, Options] | Iterable[Options],
    *,
    executor: Executor | None = None,
    device: Any = None,
    progress: bool = True,
    **shared: Any,
) -> dict[Key, Fit | Exception] | list[Fit | Exception]:
    """Run many fits, compiling once for each shape of data.

    Parameters
    ----------
    jobs
        A list or dict of jobs. Each is a dict of arguments for ``lamb_long.fit``.
    executor
        Any ``concurrent.futures`` executor, which gets one task a job. Without one, the fits
        share this machine's cores, or are batched and sharded over its accelerators.
    device, progress
        As in ``lamb_long.fit``. With an executor, name the device by its platform.
    **shared
        Arguments for every job. A job's own take precedence.

    Returns
    -------
    list or dict
        Shaped like ``jobs``: each job's ``Fit``, or the exception that stopped it. There are no
        warnings about convergence: read each fit's ``diagnostics`` or ``summary()``.

    Examples
    --------
    >>> import lamb_long as ll
    >>> fits = ll.fit_many([{"seed": 1}, {"seed": 2}], data=ll.datasets.pbc(),
    ...                    id="id", time="day", features=["log_bili", "hepato"])
    """
    named: dict[Any, Options]
    named = dict(jobs.items()) if isinstance(jobs, Mapping) else dict(enumerate(jobs))
    if not all(isinstance(job, Mapping) for job in named.values()):
        raise InputError('Each job must be a dict of arguments for fit, such as {"seed": 1}.')
    full = [{**shared, **job} for job in named.values()]
    given = [job["checkpoint"] for job in full if job.get("checkpoint") is not None]
    paths = [Path(str(path)).expanduser().resolve() for path in given]
    if len(set(paths)) < len(paths):
        raise InputError("Two jobs have the same checkpoint. Give each a path of its own.")
    with progress_bar(progress) as bar:
        done = dict(bar.track(_outcomes(full, executor, device), len(full), description="Fits"))
    results: dict[Any, Fit | Exception] = {key: done[k] for k, key in enumerate(named)}
    if failed := [key for key, result in results.items() if isinstance(result, Exception)]:
        first = f"job {failed[0]!r}: {results[failed[0]]}"
        count = f"{len(failed)} of {len(full)} fits failed"
        warn([f"{count}; each is returned as its exception. First, {first}"])
    return results if isinstance(jobs, Mapping) else list(results.values())
