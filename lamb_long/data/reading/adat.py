"""Read a SomaScan ADAT file: its samples' annotations, and their values by SeqId."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, dropwhile

import numpy as np
import pandas as pd

from ...errors import InputError
from ..messages.phrases import counted, quoted
from ..table import Table
from .grid import Row, refuse_summary_row
from .options import ReadOptions
from .tagged import has_tag, require_id, table_of

_BEGIN = "^TABLE_BEGIN"
_CONTROLS = ("blank", "buffer", "calibrator", "qc")


def is_adat(head: Sequence[str]) -> bool:
    """Whether these are the first lines of an ADAT file."""
    return has_tag(head, r"\^(HEADER|COL_DATA|ROW_DATA|TABLE_BEGIN)")


def read_adat(rows: Iterator[Row], source: str, id: str | None, options: ReadOptions) -> Table:
    """A row for each study sample and a column for each protein, with the annotations joined."""
    rows = dropwhile(lambda row: row[1][0].upper() != _BEGIN, rows)
    next(rows, None)
    # The reagents are described above their columns, with each line's title just to the left.
    reagents: dict[str, list[str]] = {}
    number, header, left = 0, [], 0
    for row in dropwhile(lambda row: bool(row[1][0]), rows):
        number, cells = row
        if cells[0]:
            header = cells
            break
        left = left or next(k for k, cell in enumerate(cells) if cell)
        title, *described = cells[left:] or [""]
        reagents[title.casefold()] = described
    if "seqid" not in reagents or not header or any(header[left:]):
        raise InputError(
            f"{source} begins as a SomaScan ADAT file, but lacks the line {_BEGIN}, the SeqId of "
            "each column under it, or the titles of the samples' columns to their left. Use the "
            "file as it was delivered, or save a plain table as CSV."
        )
    header = header[:left] + [""] * (left - len(header))
    titles = [*header, "", *reagents["seqid"]]
    table = table_of(chain([(number, titles)], rows), source, options)
    if "" in table:
        raise InputError(
            f"Some values in {source} have no SeqId or title above them, in line {number} or "
            "before. Check that no column was moved, or use the file as it was delivered."
        )
    split = sum(map(bool, header))
    samples = Table(
        table.frame.iloc[:, :split], f"the annotations of {source}", "line", True, table.decimal
    )
    require_id(samples, id)
    refuse_summary_row(samples.frame.iloc[-5:, 0], source, "line")
    values = table.frame.iloc[:, split:]
    if "SampleId" in samples:
        values = values.set_axis(pd.Index(samples.column("SampleId", "the samples' names")))
    types = dict(zip(reagents["seqid"], reagents.get("type", []), strict=False))
    others = {name: kind for name, kind in types.items() if kind and "protein" not in kind.lower()}
    values = values.loc[:, ~values.columns.isin(others)]
    notes = [f"{source} is read as a SomaScan ADAT file, with features named by SeqId."]
    if others:
        notes.append(
            f"Left out of {source} for a Type that is no protein "
            f"({quoted(dict.fromkeys(others.values()))}): {counted(len(others), 'reagent')}."
        )
    table = replace(
        table,
        frame=values,
        unit="sample" if "SampleId" in samples else "line",
        joined=samples,
        measured=tuple(values.columns),
        notes=(*notes, *table.notes),
    )
    return _study_samples(table)


def _study_samples(table: Table) -> Table:
    """Leave out the assay's controls, and name the samples that failed its checks."""
    if "SampleType" in table:
        kinds = table.column("SampleType", "the kind of sample")
        if (control := kinds.str.lower().isin(_CONTROLS).to_numpy()).any():
            table = table.take(np.flatnonzero(~control)).noting(
                f"Left out of {table.source} as controls ({quoted(kinds[control].unique())}): "
                f"{counted(control.sum(), 'sample')}."
            )
    if "RowCheck" in table:
        flagged = np.flatnonzero(table.column("RowCheck", "the checks").str.upper() == "FLAG")
        if len(flagged):
            table = table.noting(f"RowCheck is FLAG in {table.where(flagged)}.")
    return table
