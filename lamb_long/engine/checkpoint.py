"""Saving unfinished chains, and picking them up again."""

import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..data import Panel
from ..errors import InputError
from ..files import replacing
from ..kernels.model import Model
from ..priors import Priors
from ..settings import Settings, from_format_1
from .lanes import Progress, from_arrays, to_arrays

FORMAT = "lamb_long checkpoint"
FORMAT_VERSION = 2
REMEDY = "Give another checkpoint path, or delete this file to start again."
#: The default priors of the release that wrote format 1, where they differ from today's.
FORMAT_1_PRIORS: dict[str, Any] = {
    "concentration": [1.0, 1.0],
    "cluster_mean_precision": 0.001,
    "cluster_df": 50.0,
}


def describe(panel: Panel, settings: Settings) -> dict[str, object]:
    """What a checkpoint must agree with."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "data": panel.fingerprint(),
        "schema": panel.schema.to_json(),
        "settings": json.loads(json.dumps(settings.to_dict())),
    }


def write(path: Path, header: dict[str, object], chains: Sequence[Progress], thin: int) -> None:
    """Replace the checkpoint atomically. ``thin`` tells how far the chains have been lengthened."""
    arrays = {"header": np.array(json.dumps(header | {"thin": thin}))}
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


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """The header in today's terms, and the arrays."""
    try:
        with np.load(path, allow_pickle=False) as file:
            saved = json.loads(str(file["header"]))
            if saved["format"] != FORMAT:
                raise ValueError
            if saved["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} is from lamb_long {saved['written_by']}. Upgrade to resume it."
                )
            if saved["format_version"] == 1:
                saved["settings"] = from_format_1(saved["settings"])
                saved |= {"thin": saved["settings"]["thin"], "first_defaults": True}
            yield saved, file
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a lamb_long checkpoint, or is damaged. {REMEDY}") from None


def with_first_defaults(path: Path, settings: Settings, fuse_given: bool) -> Settings | None:
    """The settings that the same call had under format 1, if that began this checkpoint."""
    with _opened(path) as (saved, _):
        if not saved.get("first_defaults"):
            return None
    stored, today = saved["settings"]["priors"], asdict(Priors())
    priors = {
        name: value
        for name, value in FORMAT_1_PRIORS.items()
        if stored[name] == value and getattr(settings.priors, name) == today[name]
    }
    fuse = settings.fuse and fuse_given
    return replace(settings, priors=replace(settings.priors, **priors), fuse=fuse, run_on=False)


def read(
    path: Path, header: dict, panel: Panel, model: Model
) -> tuple[list[Progress], dict[str, Any]]:
    """The chains in a checkpoint, which must come from the same data and settings; its header."""
    with _opened(path) as (saved, file):
        arrays = {name: file[name] for name in file if name != "header"}
    if saved["data"] != (
        header["data"] if saved["format_version"] > 1 else panel.fingerprint(exact=True)
    ):
        raise InputError(
            f"The checkpoint {path} is from other data: the values, features, families, scales, "
            f"trends or covariates differ. {REMEDY}"
        )
    if changes := _differences(saved["settings"], header["settings"]):
        raise InputError(
            f"The checkpoint {path} has other settings: {'; '.join(changes)}. {REMEDY}"
        )
    chains: list[dict[str, np.ndarray]] = [{} for _ in range(saved["settings"]["num_chains"])]
    for key, array in arrays.items():
        index, name = key.split("/")
        chains[int(index)][name] = array
    return [from_arrays(chain, model) for chain in chains], saved
