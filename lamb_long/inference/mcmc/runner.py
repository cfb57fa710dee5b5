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
from ...kernels.mcmc.chain import ChainState, HostMove, Record, advance, advance_chains
from ...kernels.model.arrays import Model
from ...model.host import stack
from ...model.padding import resize_chain, resize_move
from ...runtime import compiled
from ...runtime.devices import is_batched
from ..tasks import in_threads
from .chains import Chain, propose


class NotFiniteError(SamplingError):
    """A chain's next block goes wrong. ``failure.explain`` finds out where."""


def _padded(chain: Chain, move: Any) -> HostMove:
    return resize_move(move, len(chain.model.present), len(chain.model.active))


def block_arguments(chain: Chain) -> tuple[Any, ...]:
    """What ``advance`` takes for the chain's next block."""
    model, progress = chain.model, chain.progress
    carry = resize_chain(progress.carry, len(model.present), len(model.active))
    return model, carry, _padded(chain, progress.move), np.array(chain.adapting)


def precompile(chain: Chain, devices: Sequence[Any], sure: bool) -> None:
    """Begin on the sweep for chains of this one's shapes."""
    if not is_batched(devices):
        keep = chain.settings.keep_random_effects
        compiled.precompile(advance, block_arguments(chain), devices, sure, keep_effects=keep)


def _stays_finite(chain: Chain, carry: ChainState, record: Record) -> bool:
    arrays = record.log_likelihood, carry.state.factors
    if not all(np.isfinite(np.asarray(array)).all() for array in arrays):
        chain.error = NotFiniteError()
    return chain.error is None


def _run_alone(chain: Chain, model: Model, devices: Sequence[Any], stop: threading.Event) -> None:
    carry, move, num_warmup = jax.device_put(block_arguments(chain)[1:], devices[0])
    keep = chain.settings.keep_random_effects
    step = compiled.executable(
        advance, (model, carry, move, num_warmup), devices, stop=stop, keep_effects=keep
    )
    while chain.blocks_left and not (chain.error or stop.is_set()):
        carry, record = step(model, carry, _padded(chain, chain.progress.move), num_warmup)
        record = jax.tree.map(np.asarray, record)
        if _stays_finite(chain, carry, record):
            chain.finish_block(carry, record, *propose([chain], [carry]))


class _Part:
    """One chain's part of a batched array. It leaves the device only if it is read."""

    def __init__(self, batch: jax.Array, index: tuple[int, int]) -> None:
        self.batch, self.index = batch, index
        self.shape, self.dtype = batch.shape[2:], batch.dtype

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.asarray(self.batch)[self.index], dtype)

    def __int__(self) -> int:
        return int(np.asarray(self))


def arrange(chains: Sequence[Chain], n_devices: int) -> list[list[Chain]]:
    """Rows of equally many chains with one model, as long as still leaves no device more work."""
    fits: dict[int, list[Chain]] = {}
    for chain in chains:
        fits.setdefault(id(chain.model), []).append(chain)
    common = math.gcd(*map(len, fits.values()))
    lengths = [k for k in range(common, 0, -1) if common % k == 0]
    length = min(lengths, key=lambda k: k * math.ceil(len(chains) / k / n_devices))
    return [own[k : k + length] for own in fits.values() for k in range(0, len(own), length)]


def batch_arguments(rows: Sequence[Sequence[Chain]]) -> tuple[Any, ...]:
    """What ``advance_chains`` takes for each row: one model, and the rest chain by chain."""
    own = ((row[0].model, *stack([block_arguments(chain)[1:] for chain in row])) for row in rows)
    return stack(list(own))


def _run_together(chains: Sequence[Chain], devices: Sequence[Any], stop: threading.Event) -> None:
    rows = arrange(chains, len(devices))
    devices = devices[: len(rows)]
    where = compiled.sharding(devices, batched=True)
    padded = [*rows, *[rows[0]] * (-len(rows) % len(devices))]
    arguments = jax.device_put(batch_arguments(padded), where)
    keep = chains[0].settings.keep_random_effects
    step = compiled.executable(
        advance_chains, arguments, devices, batched=True, stop=stop, keep_effects=keep
    )
    model, carries, _, num_warmup = arguments
    moves = {chain: _padded(chain, chain.progress.move) for chain in chains}

    def launch(carries: ChainState) -> Any:
        sent = stack([stack([moves[chain] for chain in row]) for row in padded])
        # Arrays of size zero come back replicated. The others are in place, and do not move.
        return step(model, *jax.device_put((carries, sent), where), num_warmup)

    places = {rows[row][k]: (row, k) for row, k in np.ndindex(len(rows), len(rows[0]))}
    coming = launch(carries)
    while coming:
        carries, records = coming[0], jax.device_get(coming[1])
        blocks = {
            chain: (
                jax.tree.map(lambda batch, at=at: _Part(batch, at), carries),
                jax.tree.map(lambda batch, at=at: batch[at], records),
            )
            for chain, at in places.items()
        }
        going = [
            chain for chain in chains if chain.blocks_left and _stays_finite(chain, *blocks[chain])
        ]
        outcomes = dict(
            zip(going, propose(going, [blocks[chain][0] for chain in going]), strict=True)
        )
        moves |= {chain: _padded(chain, outcome) for chain, outcome in outcomes.items()}
        # The device runs the next block while the host keeps the draws of this one.
        more = not stop.is_set() and any(chain.blocks_left > 1 for chain in going)
        coming = launch(carries) if more else None
        for chain, outcome in outcomes.items():
            chain.finish_block(*blocks[chain], outcome)


def run_chains(chains: Sequence[Chain], devices: Sequence[Any], poll: Callable[[], None]) -> None:
    """Run every chain to its end or its error, calling ``poll`` now and then from this thread.

    An exception here, such as Ctrl-C, first stops the chains at the end of their blocks.
    """
    batched = is_batched(devices)
    batches: dict[Any, list[Chain]] = {}
    for chain in chains:
        if chain.blocks_left and not chain.error:
            shape = compiled.shapes(block_arguments(chain)), chain.settings.keep_random_effects
            batches.setdefault(shape if batched else chain, []).append(chain)
    stop = threading.Event()
    with jax.enable_x64(True):  # A fit's threads share one copy of its data.
        models = {} if batched else {id(chain.model): chain.model for chain in batches}
        models = jax.device_put(models, devices[0])

    def run(batch: list[Chain]) -> None:
        try:
            if batched:
                _run_together(batch, devices, stop)
            else:
                _run_alone(batch[0], models[id(batch[0].model)], devices, stop)
        except CancelledError:
            pass
        except Exception as error:
            for chain in batch:
                chain.error = error

    in_threads([partial(run, batch) for batch in batches.values()], batched, stop, poll)
