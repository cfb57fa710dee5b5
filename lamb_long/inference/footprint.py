"""How much memory a fit needs, and whether several can run together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ..data import Panel
from ..errors import InputError
from ..kernels.mcmc.chain import BLOCK_LENGTH
from ..model.layout import lay_out
from ..model.padding import count_measurements
from ..options import Settings
from ..posterior.draws import MOST_SNAPSHOTS
from ..runtime import machine
from ..runtime.devices import free_device_memory, is_batched
from ..runtime.machine import GIB
from ..runtime.memory import refusal
from .start import MOST_COMPONENTS

LEAST_SUBJECTS = 5
#: The address space that compiling maps, for its threads and their heaps.
COMPILER = GIB // 2
_SMALLER = "Use fewer features, subjects or chains, or a trend with fewer terms."
_LIGHTER = f'{_SMALLER} method="variational" needs less.'
_FEWER = "Fit some of the subjects, and predict the rest from a Parquet folder or a Dask frame."
#: A variational minibatch has at most so many shards, of so many subjects.
MOST_SHARDS, SHARD = 16, 512
#: The fewest variational draws that hold every subject.
LEAST_SUBJECT_DRAWS = 20


class Need(NamedTuple):
    """Rough bytes on the host, by the way to reduce each part, and on each accelerator."""

    host: dict[str, float]
    device: float


class _Sizes(NamedTuple):
    """What both methods' needs rest on. The last four count numbers alive at the peak."""

    at_once: int  # chains or starts that run side by side
    n_effects: int
    n_factors: int
    data: float
    held: float  # between the sampler's blocks
    working: float  # within a block or a step, for each that is running
    factors: float  # the same, for the part that grows with the number of factors


def _sizes(panel: Panel, settings: Settings, devices: Sequence[Any]) -> _Sizes:
    chains = settings.num_chains
    at_once = chains if is_batched(devices) else min(chains, machine.count_cores())
    n, v = len(panel.ids), panel.varying.shape[1]
    layout = lay_out(panel.schema)
    n_effects = sum(group.effects.size for group in layout)
    rule = settings.n_factors
    d = rule if isinstance(rule, int) else min(n_effects, MOST_COMPONENTS if rule == "auto" else n)
    u = 1 + panel.baseline.shape[1] + d
    data = held = working = factors = 0.0
    for group in layout:
        q, n_features = group.effects.shape
        width = q + v * group.family.n_predictors
        values = count_measurements(panel, group) * (width + 3)
        data += values or n * n_features * (width + 1) ** 2
        held += n * n_features * width**2 * chains + 2 * values
        working += n * n_features * (3 * width**2 + 8 * q) + 3 * values
        factors += 3 * n_features * (q * u) ** 2
    if event := panel.schema.event:
        cells = n * len(event.causes) * (len(event.knots) - 1) ** 2
        held, working = held + cells * (chains + 2), working + 6 * cells
    return _Sizes(at_once, n_effects, d, data, held, working, factors)


def of_starts(panel: Panel, settings: Settings, devices: Sequence[Any]) -> Need:
    """What a variational fit needs."""
    at_once, _, d, data, _, working, factors = _sizes(panel, settings, devices)
    n = len(panel.ids)
    batch = min(n, MOST_SHARDS * SHARD)
    step = 8 * (batch / n * (data + working) + factors + 4 * batch * d**2 * settings.max_clusters)
    results = 4 * n * (LEAST_SUBJECT_DRAWS * (d + 1) + settings.max_clusters)
    return Need({_FEWER: 8 * data + results + at_once * step}, step)


def of_chains(panel: Panel, settings: Settings, devices: Sequence[Any]) -> Need:
    """What the sampler needs."""
    at_once, n_effects, d, _, held, working, factors = _sizes(panel, settings, devices)
    chains, n, v = settings.num_chains, len(panel.ids), panel.varying.shape[1]
    u = 1 + panel.baseline.shape[1] + d
    factors += n * (4 * u**2 + 4 * settings.max_clusters)
    snapshots = 2 * chains * MOST_SNAPSHOTS * (n * d + n_effects * u)
    draws = chains * settings.num_samples
    kept = n * n_effects * settings.keep_random_effects
    on_host = at_once if devices[0].platform == "cpu" else 0
    host = {
        _LIGHTER: 8 * (held + on_host * working),
        "Lower n_factors.": 8 * (snapshots + on_host * factors),
        "Lower num_samples, and raise thin to run as long.": draws
        * (3 * n + 20 * n_effects * (u - d + v + 1)),
        "Turn keep_random_effects off, or lower num_samples.": 4
        * kept
        * (3 * draws + at_once * BLOCK_LENGTH),
    }
    each = 8 * (held / chains + working + factors) + 4 * kept * BLOCK_LENGTH
    return Need(host, each * -(-chains // len(devices)))


def shortage(needs: Sequence[Need], devices: Sequence[Any]) -> InputError | None:
    """Why these fits cannot run together, naming the largest part; None if they can."""
    parts = {r: sum(need.host.get(r, 0) for need in needs) for each in needs for r in each.host}
    needed = sum(parts.values())
    if needed + COMPILER > (space := max(machine.free_address_space(), 0)):
        return refusal(needed + COMPILER, space, "This fit", "address space", machine.RAISE_ULIMIT)
    if needed > (free := machine.free_memory()):
        return refusal(needed, free, "This fit", "memory", max(parts, key=parts.__getitem__))
    needed = sum(need.device for need in needs)
    for device in devices:
        if (room := free_device_memory(device)) is not None and needed > room:
            remedy = f'{_SMALLER} Or give more devices, or device="cpu".'
            return refusal(needed, room, "This fit", f"memory on {device}", remedy)
    return None


def check_size(panel: Panel, settings: Settings, need: Need, devices: Sequence[Any]) -> None:
    """Refuse too few subjects, too many factors, or a job that would not fit in memory."""
    n = len(panel.ids)
    if n < LEAST_SUBJECTS:
        raise InputError(f"Clustering needs at least {LEAST_SUBJECTS} subjects; there are {n}.")
    most = min(n - 1, sum(group.effects.size for group in lay_out(panel.schema)))
    if isinstance(settings.n_factors, int) and settings.n_factors > most:
        raise InputError(
            f"n_factors={settings.n_factors} is more than these subjects and random effects "
            f'can support. Use at most {most}, or "auto".'
        )
    if error := shortage([need], devices):
        raise error
