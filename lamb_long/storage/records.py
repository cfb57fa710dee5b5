"""Each method's own group in a saved fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..data import Panel
from ..model.layout import lay_out
from ..posterior.methods.base import MethodRecord
from ..posterior.methods.sampler import ChainEnd, SamplerRecord
from ..posterior.methods.variational import VariationalRecord
from .names import named, restored


class SavedRecord(NamedTuple):
    """A method's group, and the ways in and out."""

    group: str
    pack: Callable[[Any], xr.Dataset]
    unpack: Callable[[xr.Dataset, Panel], MethodRecord]


def _pack_chains(record: SamplerRecord) -> xr.Dataset:
    chains = [named(end) for end in record.ends]
    stacked = {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}
    return xr.Dataset(
        {
            name: (["chain", *(f"{name}.{k}" for k in range(1, a.ndim))], a)
            for name, a in stacked.items()
        }
    )


def _unpack_chains(dataset: xr.Dataset, panel: Panel) -> SamplerRecord:
    chains = (
        {str(name): np.asarray(variable.to_numpy()[k]) for name, variable in dataset.items()}
        for k in range(dataset.sizes["chain"])
    )
    n_groups = len(lay_out(panel.schema)) + (panel.schema.event is not None)
    return SamplerRecord(tuple(restored(ChainEnd, arrays, n_groups) for arrays in chains))


#: By ``Settings.method``.
SAVED_RECORDS = {
    "mcmc": SavedRecord("chains", _pack_chains, _unpack_chains),
    "variational": SavedRecord(
        "variational", lambda record: record.dataset, lambda saved, _: VariationalRecord(saved)
    ),
}
