"""The platform that kernels are being traced for. ``lax.platform_dependent`` would trace all."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

TARGET: ContextVar[str] = ContextVar("TARGET", default="cpu")


def for_cpu() -> bool:
    """Whether the forms that suit XLA's CPU backend are to be used."""
    return TARGET.get() == "cpu"


def traced_once(function: Callable[..., Result]) -> Callable[..., Result]:
    """Trace a function once for each platform and shape, however often a sweep calls it."""
    jitted = jax.jit(lambda platform, *arguments: function(*arguments), static_argnums=0)

    @wraps(function)
    def call(*arguments: Any) -> Result:
        return jitted(TARGET.get(), *arguments)

    return call
