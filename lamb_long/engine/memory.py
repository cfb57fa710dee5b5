"""Refusing a job that cannot fit in memory, before anything large is allocated."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import Panel
from ..errors import InputError
from ..kernels.chain import BLOCK_LENGTH
from ..settings import Settings
from . import machine
from .lanes import MOST_SNAPSHOTS
from .layout import lay_out
from .start import MOST_COMPONENTS

GIB = 2**30
_SMALLER = "Use fewer features, subjects or chains, or a trend with fewer terms."


class Need(NamedTuple):
    """Rough bytes on the host, by the way to reduce each part, and on each accelerator."""

    host: dict[str, float]
    device: float


def _refuse(needed: float, free: int, task: str, place: str, remedy: str) -> InputError:
    return InputError(
        f"{task} needs about {needed / GIB:,.1f} GiB of {place}, and {free / GIB:,.1f} GiB "
        f"is free. {remedy}"
    )


def require(needed: float, task: str, remedy: str) -> None:
    """Raise unless this many bytes are free."""
    if needed > (free := machine.free_memory()):
        raise _refuse(needed, free, task, "memory", remedy)


def estimate(panel: Panel, settings: Settings, devices: Sequence[Any]) -> Need:
    """What a fit needs. The multipliers count the arrays alive at the peak."""
    chains, batched = settings.num_chains, machine.is_batched(devices)
    at_once = chains if batched else min(chains, machine.count_cores())
    n, v = len(panel.ids), panel.varying.shape[1]
    layout = lay_out(panel.schema)
    n_effects = sum(group.effects.size for group in layout)
    rule = settings.n_factors
    d = rule if isinstance(rule, int) else min(n_effects, MOST_COMPONENTS if rule == "auto" else n)
    u = 1 + panel.baseline.shape[1] + d
    measured = np.bincount(panel.feature, minlength=len(panel.schema.features))
    held = working = factors = 0.0  # between blocks; and within one, for each running chain
    for group in layout:
        q, n_features = group.effects.shape
        width = q + v * group.family.n_predictors
        values = 0 if group.family.conjugate else measured[group.features].sum() * (width + 3)
        held += n * n_features * width**2 * chains + 2 * values
        working += n * n_features * (3 * width**2 + 8 * q) + 3 * values
        factors += 3 * n_features * (q * u) ** 2
    factors += n * (4 * u**2 + 4 * settings.max_clusters)
    snapshots = 2 * chains * MOST_SNAPSHOTS * (n * d + n_effects * u)
    draws = chains * settings.num_samples
    kept = n * n_effects * settings.keep_random_effects
    on_host = at_once if devices[0].platform == "cpu" else 0
    host = {
        _SMALLER: 8 * (held + on_host * working),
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
    parts = {remedy: sum(need.host[remedy] for need in needs) for remedy in needs[0].host}
    if (needed := sum(parts.values())) > (free := machine.free_memory()):
        return _refuse(needed, free, "This fit", "memory", max(parts, key=parts.__getitem__))
    needed = sum(need.device for need in needs)
    for device in devices:
        if (room := machine.free_device_memory(device)) is not None and needed > room:
            remedy = f'{_SMALLER} Or give more devices, or device="cpu".'
            return _refuse(needed, room, "This fit", f"memory on {device}", remedy)
    return None
