"""Running chains: a thread each on one CPU, batched and sharded on other devices."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from ..errors import InputError, SamplingError
from ..kernels.chain import Record, advance
from . import compiled
from .lanes import Lane, stack

POLL_SECONDS = 0.2


class NotFiniteError(SamplingError):
    """A lane's next block goes wrong. ``failure.explain`` finds out where."""


def find_devices(device: Any) -> list[Any]:
    """The devices meant by None (JAX's default), a platform name, a device or several."""
    if device is None or isinstance(device, str):
        try:
            return jax.local_devices(backend=device)
        except RuntimeError:
            present = ", ".join(sorted({"cpu", jax.default_backend()}))
            raise InputError(
                f"JAX finds no {device!r} device; it has: {present}. "
                'For NVIDIA GPUs, install the "cuda" extra.'
            ) from None
    devices = list(device) if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(each, jax.Device) for each in devices):
        raise InputError(f'device must be "cpu", "gpu", a JAX device or a list, not {device!r}.')
    return devices


def count_cores() -> int:
    """The cores that this process may use, which a job scheduler may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_batched(devices: Sequence[Any]) -> bool:
    """Whether chains run under ``vmap``. On one CPU, separate threads are quicker."""
    return len(devices) > 1 or devices[0].platform != "cpu"


def block_arguments(lane: Lane) -> tuple[Any, ...]:
    """What ``advance`` takes for the lane's next block."""
    return lane.model, lane.progress.chain, lane.progress.move, np.array(lane.adapting)


def _settle(lane: Lane, chain: Any, record: Record) -> None:
    if (
        np.isfinite(record.log_likelihood).all()
        and np.isfinite(np.asarray(chain.state.factors)).all()
    ):
        lane.finish_block(chain, record)
    else:
        lane.error = NotFiniteError()


def _run_alone(lane: Lane, devices: Sequence[Any], stop: threading.Event) -> None:
    model, chain, move, num_warmup = jax.device_put(block_arguments(lane), devices[0])
    keep = lane.settings.keep_random_effects
    step = compiled.executable(
        advance, (model, chain, move, num_warmup), devices, keep_effects=keep
    )
    while lane.blocks_left and not (lane.error or stop.is_set()):
        chain, record = step(model, chain, lane.progress.move, num_warmup)
        _settle(lane, chain, jax.device_get(record))


class _Row:
    """One lane's part of a batched array. It leaves the device only if it is read."""

    def __init__(self, batch: jax.Array, index: int) -> None:
        self.batch, self.index = batch, index
        self.shape, self.dtype = batch.shape[1:], batch.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.asarray(self.batch)[self.index], dtype)

    def __float__(self) -> float:
        return float(np.asarray(self))

    def __int__(self) -> int:
        return int(np.asarray(self))


def _run_together(lanes: Sequence[Lane], devices: Sequence[Any], stop: threading.Event) -> None:
    devices = devices[: len(lanes)]
    where = compiled.sharding(devices, batched=True)
    padded = [*lanes, *[lanes[0]] * (-len(lanes) % len(devices))]
    arguments = jax.device_put(stack([block_arguments(lane) for lane in padded]), where)
    keep = lanes[0].settings.keep_random_effects
    step = compiled.executable(advance, arguments, devices, batched=True, keep_effects=keep)
    model, chains, _, num_warmup = arguments
    while not stop.is_set() and any(lane.blocks_left and not lane.error for lane in lanes):
        moves = jax.device_put(stack([lane.progress.move for lane in padded]), where)
        # Arrays of size zero come back replicated. The others are in place, and do not move.
        chains, records = step(model, jax.device_put(chains, where), moves, num_warmup)
        records = jax.device_get(records)
        for k, lane in enumerate(lanes):
            if lane.blocks_left and not lane.error:
                chain = jax.tree.map(lambda batch, k=k: _Row(batch, k), chains)
                _settle(lane, chain, jax.tree.map(lambda batch, k=k: batch[k], records))


def run_lanes(lanes: Sequence[Lane], devices: Sequence[Any], poll: Callable[[], None]) -> None:
    """Run every lane to its end or its error, calling ``poll`` now and then from this thread.

    An exception here, such as Ctrl-C, first stops the lanes at the end of their blocks.
    """
    batched = is_batched(devices)
    batches: dict[Any, list[Lane]] = {}
    for lane in lanes:
        if lane.blocks_left:
            shape = compiled.shapes(block_arguments(lane)), lane.settings.keep_random_effects
            batches.setdefault(shape if batched else lane, []).append(lane)
    stop = threading.Event()

    def run(batch: list[Lane]) -> None:
        try:
            with jax.enable_x64(True):  # threads do not inherit it
                if batched:
                    _run_together(batch, devices, stop)
                else:
                    _run_alone(batch[0], devices, stop)
        except Exception as error:
            for lane in batch:
                lane.error = error

    with ThreadPoolExecutor(1 if batched else count_cores()) as pool:
        try:
            pending = {pool.submit(run, batch) for batch in batches.values()}
            while pending:
                pending = wait(pending, POLL_SECONDS).not_done
                poll()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
