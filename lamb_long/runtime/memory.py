"""Refusing what cannot fit in memory, before anything large is allocated."""

from ..errors import InputError
from . import machine
from .machine import GIB


def refusal(needed: float, free: float, task: str, place: str, remedy: str) -> InputError:
    """The error for a task that needs more than is free."""
    return InputError(
        f"{task} needs about {needed / GIB:,.1f} GiB of {place}, and {free / GIB:,.1f} GiB "
        f"is free. {remedy}"
    )


def require(needed: float, task: str, remedy: str) -> None:
    """Raise unless this many bytes are free."""
    if needed > (free := machine.free_memory()):
        raise refusal(needed, free, task, "memory", remedy)
