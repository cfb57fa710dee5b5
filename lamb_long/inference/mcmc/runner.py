"""Running chains: a thread each on one CPU, batched and sharded on other devices."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import jax
import numpy as np

from ...errors import SamplingError
from ...kernels.mcmc.chain import Chain, HostMove, Record, advance, advance_chains
from ...kernels.model.arrays import Model
from ...model.padding import resize_chain, resize_move
from ...runtime import compiled
from ...runtime.devices import is_batched
from ..tasks import in_threads
from .lanes import Lane, propose, stack


class NotFiniteError(SamplingError):
    """A lane's next block goes wrong. ``failure.explain`` finds out where."""


def _padded(lane: Lane, move: Any) -> HostMove:
    return resize_move(move, len(lane.model.present), len(lane.model.active))


def block_arguments(lane: Lane) -> tuple[Any, ...]:
    """What ``advance`` takes for the lane's next block."""
    model, progress = lane.model, lane.progress
    chain = resize_chain(progress.chain, len(model.present), len(model.active))
    return model, chain, _padded(lane, progress.move), np.array(lane.adapting)


def foresee(lane: Lane, devices: Sequence[Any], sure: bool) -> None:
    """Begin on the sweep for lanes of this one's shapes."""
    if not is_batched(devices):
        keep = lane.settings.keep_random_effects
        compiled.foresee(advance, block_arguments(lane), devices, sure, keep_effects=keep)


def _stays_finite(lane: Lane, chain: Chain, record: Record) -> bool:
    arrays = record.log_likelihood, chain.state.factors
    if not all(np.isfinite(np.asarray(array)).all() for array in arrays):
        lane.error = NotFiniteError()
    return lane.error is None


def _run_alone(lane: Lane, model: Model, devices: Sequence[Any], stop: threading.Event) -> None:
    chain, move, num_warmup = jax.device_put(block_arguments(lane)[1:], devices[0])
    keep = lane.settings.keep_random_effects
    step = compiled.executable(
        advance, (model, chain, move, num_warmup), devices, stop=stop, keep_effects=keep
    )
    while lane.blocks_left and not (lane.error or stop.is_set()):
        chain, record = step(model, chain, _padded(lane, lane.progress.move), num_warmup)
        record = jax.tree.map(np.asarray, record)
        if _stays_finite(lane, chain, record):
            lane.finish_block(chain, record, *propose([lane], [chain]))


class _Part:
    """One lane's part of a batched array. It leaves the device only if it is read."""

    def __init__(self, batch: jax.Array, index: tuple[int, int]) -> None:
        self.batch, self.index = batch, index
        self.shape, self.dtype = batch.shape[2:], batch.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.asarray(self.batch)[self.index], dtype)

    def __int__(self) -> int:
        return int(np.asarray(self))


def arrange(lanes: Sequence[Lane], n_devices: int) -> list[list[Lane]]:
    """Rows of equally many lanes with one model, as long as still leaves no device more work."""
    fits: dict[int, list[Lane]] = {}
    for lane in lanes:
        fits.setdefault(id(lane.model), []).append(lane)
    common = math.gcd(*map(len, fits.values()))
    lengths = [k for k in range(common, 0, -1) if common % k == 0]
    length = min(lengths, key=lambda k: k * math.ceil(len(lanes) / k / n_devices))
    return [own[k : k + length] for own in fits.values() for k in range(0, len(own), length)]


def batch_arguments(rows: Sequence[Sequence[Lane]]) -> tuple[Any, ...]:
    """What ``advance_chains`` takes for each row: one model, and the rest lane by lane."""
    own = ((row[0].model, *stack([block_arguments(lane)[1:] for lane in row])) for row in rows)
    return stack(list(own))


def _run_together(lanes: Sequence[Lane], devices: Sequence[Any], stop: threading.Event) -> None:
    rows = arrange(lanes, len(devices))
    devices = devices[: len(rows)]
    where = compiled.sharding(devices, batched=True)
    padded = [*rows, *[rows[0]] * (-len(rows) % len(devices))]
    arguments = jax.device_put(batch_arguments(padded), where)
    keep = lanes[0].settings.keep_random_effects
    step = compiled.executable(
        advance_chains, arguments, devices, batched=True, stop=stop, keep_effects=keep
    )
    model, chains, _, num_warmup = arguments
    moves = {lane: _padded(lane, lane.progress.move) for lane in lanes}

    def launch(chains: Chain) -> Any:
        sent = stack([stack([moves[lane] for lane in row]) for row in padded])
        # Arrays of size zero come back replicated. The others are in place, and do not move.
        return step(model, *jax.device_put((chains, sent), where), num_warmup)

    places = {rows[row][k]: (row, k) for row, k in np.ndindex(len(rows), len(rows[0]))}
    coming = launch(chains)
    while coming:
        chains, records = coming[0], jax.device_get(coming[1])
        blocks = {
            lane: (
                jax.tree.map(lambda batch, at=at: _Part(batch, at), chains),
                jax.tree.map(lambda batch, at=at: batch[at], records),
            )
            for lane, at in places.items()
        }
        going = [lane for lane in lanes if lane.blocks_left and _stays_finite(lane, *blocks[lane])]
        outcomes = dict(
            zip(going, propose(going, [blocks[lane][0] for lane in going]), strict=True)
        )
        moves |= {lane: _padded(lane, outcome) for lane, outcome in outcomes.items()}
        # The device runs the next block while the host keeps the draws of this one.
        more = not stop.is_set() and any(lane.blocks_left > 1 for lane in going)
        coming = launch(chains) if more else None
        for lane, outcome in outcomes.items():
            lane.finish_block(*blocks[lane], outcome)


def run_lanes(lanes: Sequence[Lane], devices: Sequence[Any], poll: Callable[[], None]) -> None:
    """Run every lane to its end or its error, calling ``poll`` now and then from this thread.

    An exception here, such as Ctrl-C, first stops the lanes at the end of their blocks.
    """
    batched = is_batched(devices)
    batches: dict[Any, list[Lane]] = {}
    for lane in lanes:
        if lane.blocks_left and not lane.error:
            shape = compiled.shapes(block_arguments(lane)), lane.settings.keep_random_effects
            batches.setdefault(shape if batched else lane, []).append(lane)
    stop = threading.Event()
    with jax.enable_x64(True):  # A fit's threads share one copy of its data.
        models = {} if batched else {id(lane.model): lane.model for lane in batches}
        models = jax.device_put(models, devices[0])

    def run(batch: list[Lane]) -> None:
        try:
            if batched:
                _run_together(batch, devices, stop)
            else:
                _run_alone(batch[0], models[id(batch[0].model)], devices, stop)
        except CancelledError:
            pass
        except Exception as error:
            for lane in batch:
                lane.error = error

    in_threads([partial(run, batch) for batch in batches.values()], batched, stop, poll)
