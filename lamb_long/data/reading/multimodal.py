"""Take a MuData, in memory or in an .h5mu file, apart into one AnnData an assay."""

import os
import warnings
from copy import copy
from pathlib import Path
from typing import Any

from ...errors import InputError
from .limits import check_size


def is_multimodal(item: Any) -> bool:
    """Whether this is a MuData or the path of one, without importing its library."""
    if isinstance(item, str | os.PathLike):
        return Path(item).suffix.lower() == ".h5mu"
    return all(hasattr(type(item), name) for name in ("mod", "obs", "obsmap"))


def modality_names(path: Path) -> list[str]:
    """The assays in a file, without loading them; none in any other kind of file."""
    if not is_multimodal(path):
        return []
    import h5py

    try:
        with h5py.File(path.expanduser(), "r") as file:
            return list(file["mod"])
    except (OSError, KeyError):  # Reading it will say what is wrong.
        return []


def read_modalities(item: Any) -> dict[str, Any]:
    """Each modality, with the columns of the whole's `obs` that its own lacks."""
    whole = _open(Path(item).expanduser()) if isinstance(item, str | os.PathLike) else item
    copied = tuple(f"{name}:" for name in whole.mod)  # The library's copies of their own columns.
    found = {}
    for name, part in whole.mod.items():
        found[name] = part
        if lacking := [c for c in whole.obs if c not in part.obs and not str(c).startswith(copied)]:
            if not whole.obs.index.is_unique:
                raise InputError(
                    "The MuData's obs_names repeat, so its obs cannot be joined to the modalities. "
                    "Call obs_names_make_unique()."
                )
            found[name] = part.copy() if part.is_view else copy(part)
            found[name].obs = part.obs.join(whole.obs[lacking])
    return found


def _open(path: Path) -> Any:
    try:
        import mudata
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'lamb-long[h5mu]'."
        ) from error
    if not path.is_file():
        raise InputError(f"{path} is not an existing file. Check the path.")
    check_size(path, b"")
    try:
        with warnings.catch_warnings(action="ignore"):  # Such as of names that two assays share.
            return mudata.read_h5mu(path)
    except MemoryError:
        raise
    except Exception as error:  # Damage can surface as any kind.
        raise InputError(f"{path} cannot be read ({error}). Check that it is complete.") from error
