"""Read an AnnData, in memory or in an .h5ad file: a matrix and the table of its samples.

Only the chosen matrix is loaded, and only once its size is known to be within the limits.
"""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..messages.phrases import quoted, suggestion
from ..messages.remedies import remedy
from ..table import Table
from .limits import check_memory, check_shape

_X, _RAW = "X", "raw/X"


def is_annotated(item: Any) -> bool:
    """Whether this is an AnnData, without importing its library."""
    return all(hasattr(type(item), name) for name in ("obs", "var_names", "layers", "to_df"))


def read_h5ad(path: Path, layer: Any) -> Table:
    """Read a file by its parts, since anndata's backed mode would load every layer."""
    try:
        import anndata
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'lamb-long[h5ad]'."
        ) from error
    import h5py

    with h5py.File(path, "r") as file:
        if "encoding-type" in file.attrs:
            stored = [key for key in (_X, _RAW) if _holds(file, key)]
            key, notes = _choose(stored, list(file.get("layers", ())), layer, path.name)
            matrix = file[key]
            if isinstance(matrix, h5py.Group):
                matrix = anndata.io.sparse_dataset(matrix)
            values = _dense(matrix, path.name)
            var: Any = anndata.io.read_elem(file["raw/var" if key == _RAW else "var"])
            return _table(values, anndata.io.read_elem(file["obs"]), var, path.name, notes)
    # Only the library's whole reader knows the layouts from before anndata 0.8.
    opened = anndata.read_h5ad(path, backed="r")
    with closing(opened.file):
        return read_annotated(opened, path.name, layer)


def read_annotated(data: Any, source: str, layer: Any) -> Table:
    """The values of `X`, a layer or `raw`, with `obs` joined. A backed file stays open."""
    check_shape(data.n_obs, data.n_vars, source)
    if data.isbacked and not data.file.is_open:
        data.file.open()
    has_x = _holds(data.file, _X) if data.isbacked else data.X is not None
    stored = [_X] * has_x + [_RAW] * (data.raw is not None)
    key, notes = _choose(stored, [name for name in data.layers if name is not None], layer, source)
    part = data.raw if key == _RAW else data
    check_shape(data.n_obs, part.n_vars, source)
    matrix = part.X if key in stored else data.layers[key.partition("/")[2]]
    obs = data.obs if isinstance(data.obs, pd.DataFrame) else data.obs.to_memory()
    var = part.var if isinstance(part.var, pd.DataFrame) else part.var.to_memory()
    return _table(_dense(matrix, source), obs, var, source, notes)


def _holds(file: Any, key: str) -> bool:
    return key in file and file[key].attrs.get("encoding-type") != "null"


def _choose(
    stored: Sequence[str], layers: Sequence[str], wanted: Any, source: str
) -> tuple[str, tuple[str, ...]]:
    """Where the wanted matrix is, by default `X` or the only one; and a note of any choice."""
    keys = {key.partition("/")[0]: key for key in stored} | {n: f"layers/{n}" for n in layers}
    if not keys:
        raise InputError(f"There is no X, layer or raw in {source}. Save it with its values.")
    if wanted is None and _X not in stored and len(keys) > 1:
        raise InputError(
            f"There is no X in {source}. Choose among {quoted(keys, 12)}, as with "
            f"{remedy('sheet', layers[0])}."
        )
    if wanted is not None and wanted not in keys:
        only_x = list(keys.values()) == [_X]
        hint = "It has only X: leave the option out." if only_x else suggestion(str(wanted), keys)
        raise InputError(f"There is no layer {wanted!r} in {source}. {hint}")
    key = keys.get(wanted, _X if _X in stored else next(iter(keys.values())))
    what = {_X: "X", _RAW: "The raw matrix"}.get(key, f"Layer {key.partition('/')[2]!r}")
    note = f"{what} of {source} is read."
    if len(keys) > 1:
        note += f" The read option sheet (--sheet) chooses among {quoted(keys)}."
    return key, (note,) * (list(keys.values()) != [_X])


def _dense(matrix: Any, source: str) -> np.ndarray:
    """The values of a matrix that may be Dask's, on disk or sparse."""
    rows, columns = map(int, matrix.shape)
    check_shape(rows, columns, source)
    check_memory(rows, columns * np.asarray([], getattr(matrix, "dtype", "f4")).itemsize, source)
    for step in ("compute", "to_memory", "toarray"):
        if hasattr(type(matrix), step):
            matrix = getattr(matrix, step)()
    return np.asarray(matrix)


def _table(
    values: np.ndarray, obs: pd.DataFrame, var: pd.DataFrame, source: str, notes: tuple[str, ...]
) -> Table:
    samples = pd.DataFrame(obs)
    if samples.index.name is not None and samples.index.name not in samples:
        samples = samples.assign(**{str(samples.index.name): samples.index})
    sheet = Table(samples, f"the obs of {source}", "sample")
    frame = pd.DataFrame(values, obs.index, var.index, copy=False)
    about, names = Table(var, f"the var of {source}", "feature"), tuple(map(str, var.index))
    return Table(frame, source, "sample", joined=sheet, measured=names, about=about, notes=notes)
