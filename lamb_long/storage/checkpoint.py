"""Saving unfinished chains or variational starts, and picking them up again."""

import json
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..data import Panel, Schema
from ..errors import InputError, LambLongWarning
from ..model.priors import Priors
from ..options import Settings
from ..runtime import termination
from ..runtime.files import StrPath, check_writable, replacing
from .names import Arrays

FORMAT = "lamb_long checkpoint"
FORMAT_VERSION = 2
#: Checkpoints are this far apart, or further if writing would take over a tenth of the time.
SECONDS_APART = 10.0
REMEDY = "Give another checkpoint path, or delete this file to start again."
#: The default priors of the release that wrote format 1, where they differ from today's.
FORMAT_1_PRIORS: dict[str, Any] = {
    "concentration": [1.0, 1.0],
    "cluster_mean_precision": 0.001,
    "cluster_df": 50.0,
}
NOT_IN_FORMAT_1 = ("fuse", "run_on")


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


class Checkpoint:
    """The file of one fit. With no path, nothing is found and nothing written."""

    def __init__(self, path: StrPath | None, panel: Panel, settings: Settings) -> None:
        self.path = None if path is None else check_writable(path)
        self._panel, self._due = panel, time.monotonic() + SECONDS_APART
        self._header = describe(panel, settings) if self.path else {}

    def read(self) -> tuple[list[Arrays], int] | None:
        """Each chain's arrays and their ``thin``. They must be from the same data and settings."""
        if not (self.path and self.path.exists()):
            return None
        parts, saved = _read(self.path, self._header, self._panel)
        self._header["first_defaults"] = saved.get("first_defaults", False)
        # What it does not mention must stay unmentioned, so that the same call resumes it again.
        self._header["settings"] = saved["settings"]
        return parts, saved["thin"]

    def write(self, parts: Callable[[], Sequence[Arrays]], thin: int, *, force: bool) -> None:
        """Replace the file atomically, if it is time. ``thin`` tells how long chains are now."""
        began = time.monotonic()
        if not self.path or not (force or began >= self._due):
            return
        arrays = {"header": np.array(json.dumps(self._header | {"thin": thin}))}
        try:
            with replacing(self.path) as temporary, temporary.open("wb") as file:
                for index, part in enumerate(parts()):
                    arrays |= {f"{index}/{name}": array for name, array in part.items()}
                np.savez(file, allow_pickle=False, **arrays)
        except (OSError, InputError) as error:  # A full disk must not cost the draws in memory.
            message = f"The checkpoint {self.path} was not updated, but the fit goes on. {error}"
            warnings.warn(message, LambLongWarning, stacklevel=1)
        self._due = began + max(SECONDS_APART, 10 * (time.monotonic() - began))


def how_to_resume(paths: Sequence[Path | None]) -> str:
    """A note for whoever stopped the fits with these checkpoints."""
    if written := [str(path) for path in paths if path and path.exists()]:
        return f"The same call or command resumes from {', '.join(written)}."
    if any(paths):
        return "No checkpoint had been written yet, so the same call or command starts afresh."
    return "Nothing was saved. A fit with checkpoint= (--checkpoint) resumes where it stopped."


@contextmanager
def resumable(paths: Sequence[Path | None]) -> Iterator[None]:
    """Say how to resume if Ctrl-C or SIGTERM stops the block, which writes these checkpoints."""
    with termination.orderly():
        try:
            yield
        except (KeyboardInterrupt, termination.Terminated) as stop:
            if (note := how_to_resume(paths)) not in getattr(stop, "__notes__", []):
                stop.add_note(note)
            raise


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
                saved["settings"] |= {name: Settings.before()[name] for name in NOT_IN_FORMAT_1}
                saved |= {"thin": saved["settings"]["thin"], "first_defaults": True}
            yield saved, file
    except (InputError, MemoryError):
        raise
    except Exception as error:  # It could be anything, even the data, so it is not to be deleted.
        raise InputError(
            f"{path} is not a lamb_long checkpoint, or is damaged. It is left as it was. "
            "Give checkpoint= (--checkpoint) the name of a new file, for the fit to write."
        ) from error


def as_begun(path: Path, settings: Settings, chosen: Collection[str]) -> tuple[Settings, bool]:
    """The settings that the same call had when it began this checkpoint, and if that was format 1.

    A setting that did not exist then has the value that stands for that time, unless it is among
    those ``chosen`` in the call.
    """
    with _opened(path) as (saved, _):
        stored, first = saved["settings"], saved.get("first_defaults", False)
    known = stored.keys() - (NOT_IN_FORMAT_1 if first else ())
    earlier = {k: v for k, v in Settings.before().items() if k not in known and k not in chosen}
    today = asdict(Priors())
    priors = {
        name: value
        for name, value in FORMAT_1_PRIORS.items()
        if first
        and stored["priors"][name] == value
        and getattr(settings.priors, name) == today[name]
    }
    return replace(settings, priors=replace(settings.priors, **priors), **earlier), first


def scales(path: Path) -> dict[str, str]:
    """Each feature's kind of transform, which a later release's rules must not change."""
    with _opened(path) as (saved, _):
        features = Schema.from_json(saved["schema"]).features if "schema" in saved else ()
    return {feature.name: feature.transform.kind for feature in features}


def _read(path: Path, header: dict, panel: Panel) -> tuple[list[Arrays], dict[str, Any]]:
    with _opened(path) as (saved, file):
        arrays = {name: file[name] for name in file if name != "header"}
    if saved["data"] != (
        header["data"] if saved["format_version"] > 1 else panel.fingerprint(exact=True)
    ):
        raise InputError(
            f"The checkpoint {path} is from other data: the values, features, families, scales, "
            f"trends, covariates or event differ. {REMEDY}"
        )
    if changes := _differences(Settings.before() | saved["settings"], header["settings"]):
        raise InputError(
            f"The checkpoint {path} has other settings: {'; '.join(changes)}. {REMEDY}"
        )
    parts: dict[int, Arrays] = {}
    for key, array in arrays.items():
        index, name = key.split("/")
        parts.setdefault(int(index), {})[name] = array
    return [parts[index] for index in sorted(parts)], saved
