"""Read a GEO series matrix: its table of values, and the samples' annotations in its header."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import pandas as pd

from ...errors import InputError
from ..messages.phrases import counted, quoted
from ..table import Table, frame_of, tidy
from .grid import Row, refuse_summary_row
from .limits import check_shape
from .options import ReadOptions
from .tagged import has_tag, require_id, table_of

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_ACCESSION = "Sample_geo_accession"
_CHARACTERISTICS = re.compile(r"Sample_characteristics_ch(\d)", re.I)
_PAIR = re.compile(r"([^:]+):(?:\s+|$|(?![\d/]))(.*)")


def is_series_matrix(head: Sequence[str]) -> bool:
    """Whether these are the first lines of a series matrix."""
    return has_tag(head, rf"!Series_\w+(?<!_table_end)|!{_ACCESSION}")


def read_series_matrix(
    rows: Iterator[Row], source: str, id: str | None, options: ReadOptions, samples_only: bool
) -> Table:
    """A row for each sample, with its annotations joined; or else only those."""
    tagged, start = [], []
    for row in rows:
        tag = row[1][0].casefold()
        if tag in (_BEGIN, "id_ref"):
            start = [row] * (tag != _BEGIN)
            break
        if tag.startswith("!sample_"):
            tagged.append(row)
    samples = _annotations(tagged, source)
    if samples_only:
        return samples
    body, cautions = [*start, *rows], []
    ends = [k for k, (_, cells) in enumerate(body) if cells[0].casefold() == _END]
    if not ends:
        cautions.append(f"{source} has no line {_END}, so it may be cut short.")
    elif later := [n for n, cells in body[ends[0] + 1 :] if any(cells[1:]) and cells[0][:1] != "#"]:
        raise InputError(
            f"Line {later[0]} of {source} comes after {_END}. Keep one series in a file."
        )
    del body[ends[0] if ends else len(body) :]
    if len(body) < 2:
        raise InputError(
            f"The GEO series matrix {source} has no values under {_BEGIN}. That is usual for "
            "sequencing: use the series' supplementary matrix as the data, with this file in "
            "samples= (--samples)."
        )
    table = table_of(iter(body), source, options)
    frame = table.frame
    check_shape(frame.shape[1] - 1, len(frame), f"{source}, with its rows as columns,")
    refuse_summary_row(frame.iloc[-5:, 0], source, "line")
    features, names = frame.iloc[:, 0].tolist(), pd.Index(frame.columns[1:], name=_ACCESSION)
    for kind, keys in (("features", pd.Index(features)), ("samples", names)):
        if (bad := keys.duplicated() | (keys == "")).any():
            raise InputError(
                f"The {kind} of {source} need names of their own, and {quoted(keys[bad].unique())} "
                "is empty or repeated. Rename, merge or remove those."
            )
    samples = _in_order(samples, names)
    require_id(samples, id)
    return replace(
        table,
        frame=frame_of(features, list(frame.iloc[:, 1:].to_numpy()), names),
        unit="sample",
        joined=samples,
        measured=tuple(features),
        notes=(f"{source} is read as a GEO series matrix.", *table.notes),
        cautions=tuple(cautions),
    )


def _annotations(tagged: Sequence[Row], source: str) -> Table:
    """A column for each kind of characteristic, and then one for each of the other tags."""
    width = max((k for _, cells in tagged for k, cell in enumerate(cells) if cell), default=0)
    traits: dict[str, list[list[str]]] = defaultdict(lambda: [[] for _ in range(width)])
    others: dict[str, list[list[str]]] = defaultdict(lambda: [[] for _ in range(width)])
    for number, (tag, *cells) in tagged:
        if len(cells) < width:
            raise InputError(
                f"Line {number} of {source} describes {counted(len(cells), 'sample')}, and others "
                f"describe {width:,}. Give each line a cell for each sample."
            )
        channel = _CHARACTERISTICS.fullmatch(tag[1:])
        for k, cell in enumerate(cells):
            # A sample that lacks one characteristic has its later ones on earlier lines.
            if channel and (pairs := _pairs(cell)):
                for key, value in pairs:
                    traits[key if channel[1] == "1" else f"{key}_ch{channel[1]}"][k].append(value)
            elif cell:
                others[tag[1:]][k].append(cell)
    columns = {
        name: ["; ".join(dict.fromkeys(texts)) for texts in column]
        for name, column in chain(traits.items(), others.items())
    }
    frame = pd.DataFrame(columns, pd.RangeIndex(1, width + 1), dtype=object)
    return Table(frame, f"the header of {source}", "sample", untyped=True)


def _pairs(cell: str) -> list[tuple[str, str]]:
    """The keys and values of "age: 54", or of "age: 54; sex: F"."""
    found = [_PAIR.fullmatch(part.strip()) for part in cell.split(";") if part.strip()]
    return [(tidy(m[1]), m[2]) for m in (found if all(found) else [_PAIR.fullmatch(cell)]) if m]


def _in_order(samples: Table, names: pd.Index) -> Table:
    """The annotations of the table's columns: by accession, or by place if it has other names."""
    frame = samples.frame
    known = pd.Index(frame.get(_ACCESSION, []))
    if frame.empty:
        frame = pd.DataFrame({_ACCESSION: names})
    elif known.is_unique and names.isin(known).all():
        frame = frame.iloc[known.get_indexer(names)]
    elif len(frame) != len(names) or names.isin(known).any():
        raise InputError(
            f"The samples in {samples.source} are not those above its values, which include "
            f"{quoted(names.difference(known))}. Name them in the same way in both."
        )
    return replace(samples, frame=frame.set_axis(names))
