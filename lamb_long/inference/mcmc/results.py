"""Finished chains as labelled draws."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr

from ...data import Panel
from ...kernels.mcmc.chain import MOVES
from ...model.host import stack
from ...model.layout import flatten, lay_out
from ...posterior.draws import (
    SAMPLE,
    Draws,
    Snapshots,
    label_posterior,
    label_snapshots,
    label_subjects,
    numbered,
)
from ...posterior.event import with_hazards
from ...posterior.methods.sampler import SamplerRecord
from ...posterior.modes import Modes
from ...posterior.partition import slot_sizes
from .chains import Chain, concatenate


def collect(chains: Sequence[Chain], panel: Panel) -> Draws:
    """Gather finished chains."""
    layout, n_slots = lay_out(panel.schema), chains[0].settings.max_clusters
    blocks = concatenate([block for chain in chains for block in chain.progress.records])
    sample = len(chains), len(blocks.labels) // len(chains)
    record = jax.tree.map(lambda array: array.reshape(*sample, *array.shape[1:]), blocks)
    sizes = slot_sizes(blocks.labels, n_slots).reshape(*sample, n_slots)
    modes = (
        None
        if record.cluster is None or record.stray is None
        else Modes(record.cluster, record.stray)
    )
    subjects = label_subjects(record.labels, modes)
    state = stack([each for chain in chains for each in chain.progress.snapshots])
    mixture = state.mixture.means, state.mixture.precisions
    groups, own = record.groups[: len(layout)], state.effects[: len(layout)]
    snapshots = Snapshots(own, state.factors, state.labels, *mixture, state.concentration)
    of_chain = [chain.index for chain in chains for _ in chain.progress.snapshots]
    rates = zip((*MOVES, "split_merge"), np.moveaxis(record.acceptance, -1, 0), strict=True)
    stats = {
        f"acceptance_{move}": (SAMPLE, rate) for move, rate in rates if not np.isnan(rate).all()
    }
    if chains[0].settings.keep_random_effects:
        effects = [np.asarray(group.random_effects) for group in groups]
        kept = flatten(effects, [g.effects for g in layout], 2)
        subjects["random_effects"] = ((*SAMPLE, "subject", "effect"), kept.swapaxes(2, 3))
    draws = Draws(
        label_posterior(panel, groups, record.concentration, sizes, modes, record.log_likelihood),
        numbered(xr.Dataset(stats)),
        subjects,
        label_snapshots(snapshots, of_chain, layout),
        SamplerRecord(tuple(chain.progress.end() for chain in chains)),
    )
    if panel.schema.event is None:
        return draws
    return with_hazards(draws, panel, record.groups[-1], state.effects[-1])
