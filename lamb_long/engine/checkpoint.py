"""Saving unfinished chains, and picking them up again."""

import json
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import __version__
from ..data import Panel
from ..errors import InputError
from ..files import replacing
from ..kernels.model import Model
from ..settings import Settings
from .lanes import Progress, from_arrays, to_arrays

FORMAT = "lamb_long checkpoint"
FORMAT_VERSION = 1
REMEDY = "Give another checkpoint path, or delete this file to start again."


def describe(panel: Panel, settings: Settings) -> dict[str, object]:
    """What a checkpoint must agree with."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "data": panel.fingerprint(),
        "settings": json.loads(json.dumps(settings.to_dict())),
    }


def write(path: Path, header: dict[str, object], chains: Sequence[Progress]) -> None:
    """Replace the checkpoint atomically."""
    arrays = {"header": np.array(json.dumps(header))}
    for index, progress in enumerate(chains):
        arrays |= {f"{index}/{name}": array for name, array in to_arrays(progress).items()}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def _differences(saved: dict, wanted: dict) -> list[str]:
    changes = []
    for name, value in wanted.items():
        if isinstance(value, dict):
            changes += _differences(saved[name], value)
        elif saved.get(name) != value:
            changes.append(f"{name} was {saved.get(name)!r} and is now {value!r}")
    return changes


def read(path: Path, header: dict, model: Model) -> list[Progress]:
    """The chains in a checkpoint, which must come from the same data and settings."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        saved = json.loads(str(arrays.pop("header")))
        if saved["format"] != FORMAT:
            raise ValueError
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a lamb_long checkpoint, or is damaged. {REMEDY}") from None
    if saved["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from lamb_long {saved['written_by']}. Upgrade to resume it.")
    if saved["data"] != header["data"]:
        raise InputError(
            f"The checkpoint {path} is from other data: the values, features, families, trends "
            f"or covariates differ. {REMEDY}"
        )
    if changes := _differences(saved["settings"], header["settings"]):
        raise InputError(
            f"The checkpoint {path} has other settings: {'; '.join(changes)}. {REMEDY}"
        )
    chains: list[dict[str, np.ndarray]] = [{} for _ in range(saved["settings"]["num_chains"])]
    for key, array in arrays.items():
        index, name = key.split("/")
        chains[int(index)][name] = array
    return [from_arrays(chain, model) for chain in chains]
