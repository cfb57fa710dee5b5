"""Holding BLAS and OpenMP to one thread while this package works.

They share even a small product among every core of the machine, in threads that spin while they
wait for one another. Beside chains or other jobs, that can take a hundred times as long.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property, lru_cache, wraps
from inspect import isfunction
from types import MappingProxyType
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

from .machine import count_cores

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)

#: Matrix products with this many multiplications in all are worth sharing among the cores.
MUCH_WORK = 1e10
_SHOWN = ("__repr__", "_repr_html_")

#: The user's settings of the libraries that this thread has lowered, by their files.
_lowered: ContextVar[Mapping[str, int]] = ContextVar("lowered", default=MappingProxyType({}))


@lru_cache(1)
def _controller(n_modules: int) -> ThreadpoolController:
    """Searching takes milliseconds, and only an import can have loaded another library."""
    return ThreadpoolController()


@contextmanager
def held(work: float = 0) -> Iterator[None]:
    """Allow one thread or, for so many multiplications, the cores that this process may use.

    The user's own setting is never exceeded. A library that is already within the limit is left
    alone: all threads may share its setting, and the one that lowered it is the one to restore it.
    """
    limit, lowered = count_cores() if work >= MUCH_WORK else 1, dict(_lowered.get())
    controller = _controller(len(sys.modules))
    with ExitStack() as stack:
        for library in controller.lib_controllers:
            file, now = library.filepath, library.num_threads or 1
            if (wanted := min(lowered.get(file, now), limit)) != now:
                lowered.setdefault(file, now)
                stack.enter_context(controller.select(filepath=file).limit(limits=wanted))
        stack.callback(_lowered.reset, _lowered.set(lowered))
        yield


def single_threaded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function under ``held``."""

    @wraps(function)
    def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with held():
            return function(*arguments, **keywords)

    return run


def single_threaded_members(cls: Class) -> Class:
    """Put all the public methods and properties of a class under ``held``, inherited ones too."""
    for name in dir(cls):
        member = next(vars(base)[name] for base in cls.__mro__ if name in vars(base))
        if name.startswith("_") and name not in _SHOWN:
            continue
        if isfunction(member):
            setattr(cls, name, single_threaded(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(single_threaded(member.fget)))
        elif isinstance(member, cached_property):
            member.func = single_threaded(member.func)
    return cls
