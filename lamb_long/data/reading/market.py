"""Read a Matrix Market file, with the files beside it that name its features and samples."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ...errors import InputError
from ..messages.phrases import counted, quoted
from ..table import Table
from .limits import check_memory, check_shape, check_size
from .text import open_lines

_BANNER = "%%matrixmarket"
_NUMBER = r"(-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)"
_NAME_FILES = {"features": "features|genes", "samples": "barcodes|samples"}


def is_market(head: Sequence[str]) -> bool:
    """Whether these are the first lines of a Matrix Market file."""
    return "".join(head).lstrip()[: len(_BANNER)].lower() == _BANNER


def read_market(lines: Iterator[str], path: Path, id: str | None, encoding: str | None) -> Table:
    """A row for each sample. The numbers of names show which way round the matrix is."""
    from scipy.io import mminfo, mmread

    files = [_name_file(path, kind) for kind in _NAME_FILES]
    if id is not None:
        raise InputError(
            f"{path.name} is a Matrix Market file, which has no column {id!r} (the subject id). "
            "Give a table that describes its samples in samples= (--samples)."
        )
    features, samples = (_names(file, encoding) for file in files)
    numbered = ((number, " ".join(line.split())) for number, line in enumerate(lines, 1))
    filled = (item for item in numbered if item[1])
    # SciPy would cut a fraction down to the integer that the banner promises.
    banner = re.sub("(?i)(unsigned-)?integer", "real", next(filled)[1])
    entries = (item for item in filled if not item[1].startswith("%"))
    header = f"{banner}\n{next(entries, (0, ''))[1]}\n"
    rows, columns, _, storage, field, _ = mminfo(io.StringIO(header))
    shape = rows, columns
    as_rows = shape == (len(features), len(samples))
    if not as_rows and shape != (len(samples), len(features)):
        raise InputError(
            f"{path.name} has {rows:,} rows and {columns:,} columns, but {files[0].name} has "
            f"{len(features):,} names and {files[1].name} has {len(samples):,}. Give each feature "
            "and each sample one line there, with no header."
        )
    check_shape(len(samples), len(features), path.name)
    check_memory(len(samples), 8 * len(features), path.name)
    cells = [r"\d+"] * 2 * (storage == "coordinate") + [_NUMBER] * (field != "pattern")
    text, entry = io.BytesIO(), re.compile(" ".join(cells), re.I | re.A)
    text.write(header.encode())
    for number, line in entries:
        if not entry.fullmatch(line):  # SciPy would stop at the first odd character, as in 1,5.
            raise InputError(
                f"Line {number} of {path.name} is {quoted([line])}. It must be "
                f"{counted(len(cells), 'real number')}, with any fraction after a point."
            )
        text.write(f"{line}\n".encode())
    text.seek(0)
    matrix = mmread(text, spmatrix=False)
    values = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    frame = pd.DataFrame(values.T if as_rows else values, samples, features, copy=False)
    note = (
        f"The {'rows' if as_rows else 'columns'} of {path.name} are the features in "
        f"{files[0].name}, and its samples are named in {files[1].name}. A cell that it does not "
        "list is 0."
    )
    return Table(frame, path.name, "sample", measured=tuple(features), notes=(note,))


def _name_file(path: Path, kind: str) -> Path:
    """The file whose name begins as the matrix's does, as "a_genes.tsv" for "a_matrix.mtx"."""
    prefix = re.sub(r"(?i)[._-]?(matrix)?(\.\w+)?(\.gz)?$", "", path.name, count=1)
    # A folder for each matrix needs no prefixes, but others' names must not be taken for its own.
    alone = not any(file != path for file in path.parent.glob("*.mtx*"))
    for start in (re.escape(prefix), *[""] * alone):
        pattern = re.compile(rf"{start}[._-]?({_NAME_FILES[kind]})\.(tsv|txt|csv)(\.gz)?", re.I)
        found = [file for file in path.parent.iterdir() if pattern.fullmatch(file.name)]
        if found:
            return min(found, key=lambda file: (file.suffix == ".gz", file.name.lower()))
    start = f"{prefix}_" if prefix else ""
    raise InputError(
        f"{path.name} is a Matrix Market file, which has no names, and no file beside it names its "
        f"{kind}. Put {start}features.tsv and {start}barcodes.tsv in its folder, with a line for "
        "each feature and each sample, as Cell Ranger does. Or save the data as AnnData (.h5ad)."
    )


def _names(path: Path, encoding: str | None) -> list[str]:
    """The first cell of each line."""
    with path.open("rb") as file:
        check_size(path, file.read(16))
    with open_lines(path, encoding) as text:
        lines = [line for line in text if line.strip()]
    sep = next((sep for sep in "\t,;" if all(sep in line for line in lines)), "\t")
    rows = csv.reader(lines, delimiter=sep)
    names = pd.Index([cells[0].strip() for cells in rows if "".join(cells).strip()], dtype=object)
    if (bad := names.duplicated() | (names == "")).any():
        raise InputError(
            f"Each line of {path.name} must begin with a name of its own, and "
            f"{quoted(names[bad].unique())} is empty or repeated. Rename those."
        )
    return names.tolist()
