"""More whole parameter sets than a short fit stored, from its chains run on."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ...kernels.mcmc.chain import BLOCK_LENGTH
from ...options import Settings
from ...posterior.draws import MOST_SNAPSHOTS
from ...posterior.fitted import Posterior
from ...posterior.methods.sampler import SamplerRecord
from .runs import SamplerRun, sample


def at_least(posterior: Posterior, count: int, devices: Sequence[Any]) -> xr.Dataset:
    """So many snapshots or more, chain by chain. A fit without chains gives those that it has."""
    snapshots, record = posterior.draws.snapshots, posterior.method
    while isinstance(record, SamplerRecord) and record.ends and snapshots.sizes["snapshot"] < count:
        each = min(-((snapshots.sizes["snapshot"] - count) // len(record.ends)), MOST_SNAPSHOTS)
        changes = {"num_samples": each, "thin": BLOCK_LENGTH, "run_on": False}
        settings = Settings.parse(posterior.settings.to_dict() | changes)
        run = SamplerRun(posterior.panel, settings, devices, earlier=record.ends)
        sample([run], False)
        draws = run.draws()
        snapshots, record = xr.concat([snapshots, draws.snapshots], "snapshot"), draws.method
    return snapshots.sortby("of_chain")
