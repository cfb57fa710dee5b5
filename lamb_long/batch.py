"""Many fits at once, on this machine's devices or through an executor."""

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, overload

from .api import finish, interpret, with_defaults
from .engine.many import Plan, run_all
from .errors import InputError
from .result import Fit

Key = TypeVar("Key", bound=Hashable)
Options = Mapping[str, Any]


def _plan(keywords: Options) -> Plan:
    if "device" in keywords or "progress" in keywords:
        raise InputError("Give device and progress to fit_many itself, not to one job.")
    job = with_defaults(keywords)
    return Plan(*interpret(job), partial(finish, n_clusters=job.n_clusters), job.checkpoint)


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
    tasks = {key: partial(_plan, job) for key, job in zip(named, full, strict=True)}
    results = run_all(tasks, executor, device, progress)
    return results if isinstance(jobs, Mapping) else list(results.values())
