"""Compile kernels as the engine does, and call them with NumPy arrays."""

import jax

from lamb_long.kernels.mcmc.chain import GENERATOR
from lamb_long.runtime.compiled import compiler_options


def key(seed):
    return jax.random.key(seed, impl=GENERATOR)


def compiled(function):
    """``function`` in float64, compiled at its first call for the shapes of that call."""
    executable = None

    def call(*arguments):
        nonlocal executable
        with jax.enable_x64(True):
            if executable is None:
                lowered = jax.jit(function).lower(*arguments)
                executable = lowered.compile(compiler_options(jax.devices()[0]))
            return jax.device_get(executable(*arguments))

    return call


def run(function, *arguments):
    return compiled(function)(*arguments)
