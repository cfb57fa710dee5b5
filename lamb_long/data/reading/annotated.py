"""Read an AnnData, in memory or in an .h5ad file: a matrix and the table of its samples."""

from pathlib import Path
from typing import Any

import pandas as pd

from ...errors import InputError
from ..messages.phrases import quoted, suggestion
from ..table import Table
from .limits import check_shape


def is_annotated(item: Any) -> bool:
    """Whether this is an AnnData, without importing its library."""
    return all(hasattr(type(item), name) for name in ("obs", "var_names", "layers", "to_df"))


def read_h5ad(path: Path, layer: Any) -> Table:
    """Read a file, once its shape is known to be within the limits."""
    try:
        import anndata
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs an extra: pip install 'lamb-long[h5ad]'."
        ) from error
    opened = anndata.read_h5ad(path, backed="r")
    try:
        return read_annotated(opened, path.name, layer)
    finally:
        opened.file.close()


def read_annotated(data: Any, source: str, layer: Any) -> Table:
    """The values of `X` or of a layer, with `obs` joined."""
    check_shape(data.n_obs, data.n_vars, source)
    layers = [name for name in data.layers if name is not None]
    if layer is not None and layer not in layers:
        hint = suggestion(str(layer), layers) if layers else "It has only X: leave the option out."
        raise InputError(f"There is no layer {layer!r} in {source}. {hint}")
    data = data.to_memory() if data.isbacked else data
    if layer is None and data.X is None:
        raise InputError(
            f"There is no X in {source}. Name a layer in read_options={{'sheet': ...}} (--sheet)."
        )
    notes = []
    if layers:
        notes.append(
            f"{'X' if layer is None else f'Layer {layer!r}'} of {source} is read. The read option "
            f"sheet (--sheet) chooses among its layers: {quoted(layers)}."
        )
    values, samples = data.to_df(layer), pd.DataFrame(data.obs)
    if samples.index.name is not None and samples.index.name not in samples:
        samples = samples.assign(**{str(samples.index.name): samples.index})
    sheet = Table(samples, f"the obs of {source}", "sample")
    names = tuple(map(str, values.columns))
    return Table(values, source, "sample", joined=sheet, measured=names, notes=tuple(notes))
