"""The saved form of a fit: one netCDF file, with no pickle.

It has the groups ``posterior`` and ``sample_stats`` (as ArviZ names them), ``subject_draws`` and
``snapshots`` (see ``posterior.draws.Draws``), ``clusters``, ``data`` (see ``Panel.to_dataset``) and
the method's own (see ``records``). Every release must go on reading every format: to change what
is written, raise ``FORMAT_VERSION`` and convert older files in ``_contents``.
"""

import io
import json
import zlib
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import xarray as xr

from ..data import Panel
from ..errors import InputError
from ..options import Settings
from ..posterior.clustering import Choice, Clustering
from ..posterior.draws import Draws
from ..posterior.evidence import Evidence
from ..posterior.fitted import Posterior
from ..runtime.files import StrPath, replacing
from . import integrity
from .records import SAVED_RECORDS

FORMAT = "lamb_long fit"
FORMAT_VERSION = 6
#: An array of more numbers than this is compressed only if a sample of so many halves.
LARGE, SAMPLE = 2_000_000, 50_000
_DRAW_GROUPS = ("posterior", "sample_stats", "subject_draws", "snapshots")


def _encoding(array: np.ndarray) -> dict[str, object]:
    """The checksum serves readers that do not know the seal of ``integrity``.

    Millions of unrounded measurements take minutes to compress, and hardly shrink.
    """
    if array.size > LARGE and array.dtype.kind == "f":
        sample = array.flat[:SAMPLE].tobytes()
        if len(zlib.compress(sample, 1)) > len(sample) / 2:
            return {"fletcher32": True}
    return {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}


def write(path: StrPath, clustering: Clustering) -> None:
    """Write the file atomically.

    It is made in memory, because HDF5 crashes the process after a write to disk has failed.
    """
    image = io.BytesIO()
    with replacing(path) as temporary:
        _encode(clustering, image)
        with temporary.open("wb") as file, image.getbuffer() as contents:
            file.write(contents)
            file.write(integrity.seal(contents))


def _pack_clusters(clustering: Clustering) -> xr.Dataset:
    posterior, choice = clustering.posterior, clustering.choice
    arrays = {"cluster": clustering.labels + 1}
    attrs = {
        "by_components": int(clustering.by_components),
        "evidence": json.dumps(asdict(posterior.evidence)),
    }
    if choice is not None:
        arrays["found"] = clustering.found + 1
        attrs |= {"kind": choice.kind, "names": json.dumps(choice.names)}
        if choice.known is not None:
            arrays["known"] = choice.known.astype(np.int8)
    return xr.Dataset({name: ("subject", array) for name, array in arrays.items()}, attrs=attrs)


def _unpack_clusters(saved: xr.Dataset, posterior: Posterior) -> Clustering:
    """Formats 1 to 3 have no attributes, and no choice but a cut."""
    if "evidence" in saved.attrs:
        posterior = replace(posterior, saved_evidence=Evidence(**json.loads(saved.evidence)))
    by_components, labels = bool(saved.attrs.get("by_components", 1)), saved["cluster"].values - 1
    if "found" not in saved:
        return Clustering(posterior, labels, by_components)
    names = tuple(json.loads(saved.attrs.get("names", "[]")))
    known = saved["known"].to_numpy().astype(bool) if "known" in saved else None
    choice = Choice(saved.attrs.get("kind", "cut"), labels, names, known)
    return Clustering(posterior, saved["found"].to_numpy() - 1, by_components, choice)


def _encode(clustering: Clustering, image: io.BytesIO) -> None:
    contents = clustering.posterior
    own = SAVED_RECORDS[contents.settings.method]
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": json.dumps(contents.settings.to_dict()),
        "versions": json.dumps(contents.versions),
    }
    groups = {name: getattr(contents.draws, name) for name in _DRAW_GROUPS} | {
        "/": xr.Dataset(attrs=header),
        "clusters": _pack_clusters(clustering),
        "data": contents.panel.to_dataset(),
        own.group: own.pack(contents.method),
    }
    encoding = {
        f"/{group}": {
            name: _encoding(variable.to_numpy())
            for name, variable in dataset.items()
            if variable.size > 500 and variable.dtype.kind in "fiub"
        }
        for group, dataset in groups.items()
        if group != "/"
    }
    xr.DataTree.from_dict(groups).to_netcdf(image, engine="h5netcdf", encoding=encoding)


def _contents(tree: xr.DataTree) -> Clustering:
    group = {name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()}
    posterior, stats, subjects, snapshots = (group[name] for name in _DRAW_GROUPS)
    panel = Panel.from_dataset(group["data"])
    settings = Settings.from_stored(json.loads(tree.attrs["settings"]))
    if tree.attrs["format_version"] == 1:  # Each component was a cluster.
        posterior["n_components"] = posterior["n_clusters"]
    own = SAVED_RECORDS[settings.method]
    draws = Draws(posterior, stats, subjects, snapshots, own.unpack(group[own.group], panel))
    whole = Posterior(panel, settings, draws, json.loads(tree.attrs["versions"]))
    return _unpack_clusters(group["clusters"], whole)


def read(path: StrPath) -> Clustering:
    """Read a whole file into memory."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no file {source}. Give the path that fit.save wrote.")
    try:
        integrity.verify(source)
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            if tree.attrs.get("format") != FORMAT:
                raise InputError(f"{source} is a netCDF file, but not one that fit.save wrote.")
            if (found := int(tree.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{source} has format {found}, from a newer lamb_long; this one reads up to "
                    f"format {FORMAT_VERSION}. Upgrade lamb_long to open it."
                )
            return _contents(tree)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage can surface as any kind.
        raise InputError(
            f"{source} cannot be read as a saved fit: it is cut short, damaged or another kind "
            f"of file. Copy or save it again. ({error})"
        ) from error
