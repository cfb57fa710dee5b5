"""Gather features one by one, then sort their measurements and attach the covariates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from .cells import Cells, read_cells
from .covariates import Coded, design, read_covariate
from .families import code_sizes
from .panel import Panel, exclusions
from .schema import Clock, Covariate, Schema
from .sources import Sources


class Series(NamedTuple):
    """One feature's measurements, and the rows of the main table that they come from."""

    rows: Int[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    size: Float[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    covariates: Sequence[str]


EMPTY = Series(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, np.int8), ())


class Assembly:
    """The steps that training data and new data share."""

    def __init__(self, sources: Sources, time: Float[np.ndarray, " rows"]) -> None:
        self.sources = sources
        self.time = time
        self.excluded: list[tuple[str, str, str]] = []
        self.cautions: list[str] = []
        self._sizes: dict[str, Cells] = {}

    def usable(self, cells: Cells) -> Cells:
        """Keep the cells that have a time, and refuse those that have no subject."""
        assert cells.rows is not None
        cells.refuse(
            self.sources.subject[cells.rows] < 0,
            "has a value with no subject id",
            "Fill in the id on every row, or remove the row.",
        )
        timed = ~np.isnan(self.time[cells.rows])
        return cells if timed.all() else cells.take(np.flatnonzero(timed))

    def sizes(self, column: str | None, cells: Cells, family: str) -> Float[np.ndarray, " n"]:
        """The trials or the exposure beside each cell."""
        assert cells.rows is not None
        if column is None:
            return np.broadcast_to(1.0, len(cells.rows))
        role = "the trials" if family == "binomial" else "the exposure"
        table, rows = self.sources.locate(column, role, cells.rows)
        if column not in self._sizes:
            self._sizes[column] = read_cells(table, column, role)
        return code_sizes(self._sizes[column].take(rows), cells, family)

    def panel(self, series: Sequence[Series], known: Schema | None = None) -> Panel:
        """Build the arrays. Unless it is `known`, the schema describes only the covariates."""
        sources = self.sources
        coded = self._covariates(series, known)
        changing = [item for item in coded if item.covariate.varying]
        series = [self._sorted(item, changing) for item in series]
        rows = np.concatenate([item.rows for item in series])
        if not len(rows):
            raise InputError(
                f"There is no measurement with a time in {sources.table.source}. Check the "
                "time column and the features."
            )
        counts = [len(item.rows) for item in series]
        subject = sources.subject[rows]
        measured = np.bincount(subject, minlength=len(sources.ids)) > 0
        baseline, baseline_terms = design(
            [(c.covariate, c.by_subject[measured]) for c in coded if not c.covariate.varying],
            int(measured.sum()),
            known.baseline if known else None,
        )
        columns = []
        for covariate, by_row, _ in changing:
            uses = np.repeat([covariate.name in item.covariates for item in series], counts)
            columns.append((covariate, np.where(uses, by_row[rows], np.nan)))
        varying, varying_terms = design(columns, len(rows), known.varying if known else None)
        covariates = tuple(item.covariate for item in coded)
        self._note_duplicates(series)
        return Panel(
            schema=known
            or Schema(
                None, None, None, None, Clock(), (), covariates, baseline_terms, varying_terms
            ),
            ids=sources.ids[measured],
            subject=(np.cumsum(measured, dtype=np.int32) - 1)[subject],
            feature=np.repeat(np.arange(len(series), dtype=np.int32), counts),
            time=self.time[rows],
            value=np.concatenate([item.value for item in series]),
            size=np.concatenate([item.size for item in series]),
            side=np.concatenate([item.side for item in series]),
            baseline=baseline,
            varying=varying,
            excluded=self._exclusions(measured),
            notes=sources.table.notes + (sources.subjects.notes if sources.subjects else ()),
            cautions=tuple(self.cautions),
        )

    def _covariates(self, series: Sequence[Series], known: Schema | None) -> list[Coded]:
        wanted: Mapping[str, Covariate | None] = (
            {covariate.name: covariate for covariate in known.covariates}
            if known
            else {name: None for item in series for name in item.covariates}
        )
        coded = []
        for name, covariate in wanted.items():
            needed = np.zeros(len(self.time), bool)
            for item in series:
                if name in item.covariates:
                    needed[item.rows] = True
            if covariate is None or needed.any():
                coded.append(read_covariate(self.sources, name, needed, covariate))
            else:
                nothing = np.full(len(self.sources.ids), np.nan)
                coded.append(Coded(covariate, np.broadcast_to(np.nan, len(needed)), nothing))
        return coded

    def _sorted(self, series: Series, changing: Sequence[Coded]) -> Series:
        rows = series.rows
        # Size and covariates break the remaining ties, so that row order leaves no trace.
        keys = [c.by_row[rows] for c in changing if c.covariate.name in series.covariates]
        keys += [
            series.side,
            series.size,
            series.value,
            self.time[rows],
            self.sources.subject[rows],
        ]
        order = np.lexsort(keys)
        return Series._make([*(array[order] for array in series[:4]), series.covariates])

    def _note_duplicates(self, series: Sequence[Series]) -> None:
        suspect = np.zeros(len(self.time), bool)
        for rows, value, *_ in series:
            same = np.diff(value) == 0
            same &= (np.diff(self.time[rows]) == 0) & (np.diff(self.sources.subject[rows]) == 0)
            suspect[rows[1:][same]] = suspect[rows[:-1][same]] = True
        if not suspect.any():
            return
        rows = np.flatnonzero(suspect)
        copies = rows[self.sources.table.frame.iloc[rows].astype(str).duplicated().to_numpy()]
        if len(copies):
            self.cautions.append(
                f"Duplicated rows are kept as replicates: {self.sources.table.where(copies)}. "
                "Remove them if they were entered twice."
            )

    def _exclusions(self, measured: Bool[np.ndarray, " ids"]) -> pd.DataFrame:
        sources = self.sources
        absent = [*map(str, sources.ids[~measured]), *sources.unmeasured]
        untimed = sources.table.frame.index[np.isnan(self.time) & (sources.subject >= 0)]
        return exclusions(
            self.excluded
            + [("subject", name, "no measurement") for name in absent]
            + [("row", str(label), "no time") for label in untimed]
        )
