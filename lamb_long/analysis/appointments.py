"""The visits to forecast: who and when, with which exposure and which changing covariates."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..data import Panel
from ..data.messages.phrases import quoted
from ..data.parsing.ids import id_key
from ..errors import InputError
from .trajectories import check_times


def find_subjects(panel: Panel, ids: Iterable[Any]) -> Int[np.ndarray, " n"]:
    """The position of each id, or of one that is written alike; -1 if there is none."""
    wanted = pd.Index(list(ids), tupleize_cols=False)
    found = panel.ids.get_indexer(wanted)
    if (found < 0).any():
        position = {id_key(value): k for k, value in enumerate(panel.ids)}
        found[found < 0] = [position.get(id_key(value), -1) for value in wanted[found < 0]]
    return found


def _refuse(cells: pd.Series, wrong: Bool[np.ndarray, " n"], needs: str) -> None:
    if wrong.any():
        row, value = next(iter(cells[wrong].items()))
        raise InputError(
            f"In the table of times, column {cells.name!r} has {str(value)!r} in row {row}. It "
            f"needs {needs}."
        )


def _numbers(cells: pd.Series, needs: str = "a finite number") -> Float[np.ndarray, " n"]:
    """NaN where a cell is empty."""
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = ~np.isfinite(values) | (cells.dtype.kind in "mM")
    _refuse(cells, wrong & cells.notna().to_numpy(), needs)
    return values


def _key(table: pd.DataFrame, own: str | None, usual: str) -> pd.Series:
    for name in (name for name in (own, usual) if name in table):
        return table[name]
    raise InputError(
        f"The table of times has no column {own or usual!r}. Give it a row for each subject and "
        "time, or give times as numbers for all subjects."
    )


class Appointments(NamedTuple):
    """Sorted by subject. The ``table`` has the same rows, and any columns that the user gave."""

    panel: Panel
    subject: Int[np.ndarray, " n"]
    time: Float[np.ndarray, " n"]
    table: pd.DataFrame

    @classmethod
    def of(cls, panel: Panel, times: Any) -> "Appointments":
        """From times for everyone, or a table. The panel keeps only those who are asked about."""
        schema, n = panel.schema, len(panel.ids)
        if not isinstance(times, pd.DataFrame):
            grid = check_times(times, schema)
            return cls(panel, np.arange(n).repeat(len(grid)), np.tile(grid, n), pd.DataFrame())
        if times.columns.has_duplicates:
            twice = times.columns[times.columns.duplicated()]
            raise InputError(f"The table of times has {quoted(twice)} twice. Keep one.")
        ids, cells = _key(times, schema.id, "id"), _key(times, schema.time, "time")
        needs = "a finite number" + " of days since the origin" * (schema.clock.kind != "number")
        time, subject = _numbers(cells, needs), find_subjects(panel, ids)
        _refuse(cells, np.isnan(time), needs)
        _refuse(ids, subject < 0, f"a subject with measurements, such as {quoted(panel.ids, 3)}")
        order, (asked, subject) = np.argsort(subject, kind="stable"), np.unique_inverse(subject)
        time = check_times(time[order], schema)
        return cls(panel.take(asked), subject[order], time, times.iloc[order])

    def _carried(self, term: str, column: int) -> Float[np.ndarray, " n"]:
        """A design column's last value by each time, or else its first, or else its mean of 0."""
        panel = self.panel
        used = np.array([term in feature.terms for feature in panel.schema.features])[panel.feature]
        seen = {"subject": panel.subject.astype(int), "time": panel.time}
        known = pd.DataFrame(seen | {"value": panel.varying[:, column]})[used].sort_values("time")
        asked = pd.DataFrame({"subject": self.subject.astype(int), "time": self.time})
        asked = asked.sort_values("time")
        before, after = (
            pd.merge_asof(asked, known, on="time", by="subject", direction=way)["value"]
            for way in ("backward", "forward")
        )
        return before.fillna(after).fillna(0).set_axis(asked.index).sort_index().to_numpy()

    def varying(self) -> Float[np.ndarray, "n v"]:
        """The design columns that change in time: as the table has them, or carried forward."""
        schema, raw = self.panel.schema, {}
        for item in (c for c in schema.covariates if c.varying and c.name in self.table):
            cells = self.table[item.name]
            if not item.levels:
                raw[item.name] = _numbers(cells)
                continue
            text = cells.map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell))
            given = cells.notna().to_numpy()
            _refuse(cells, given & ~text.isin(item.levels).to_numpy(), quoted(item.levels))
            for name, level in zip(item.terms, item.levels[1:], strict=True):
                raw[name] = np.where(given, text == level, np.nan)
        design = np.empty((len(self.time), len(schema.varying)))
        for k, term in enumerate(schema.varying):
            scaled = (raw.get(term.name, np.nan) - term.center) / term.scale
            design[:, k] = np.where(np.isnan(scaled), self._carried(term.name, k), scaled)
        return design

    def sizes(self, position: int, fitted: Panel) -> Float[np.ndarray, " n"]:
        """A count's trials or exposure: the table's, or the subject's median, or the fit's."""
        feature, rows = self.panel.schema.features[position], self.panel.rows(position)
        if feature.entry.size is None or feature.size_column is None:
            return np.ones(len(self.time))
        own = pd.Series(self.panel.size[rows]).groupby(self.panel.subject[rows])
        usual = np.quantile(fitted.size[fitted.rows(position)], 0.5, method="lower")
        sizes = own.quantile(0.5, "lower").reindex(self.subject).fillna(usual).to_numpy()
        if feature.size_column not in self.table:
            return sizes
        given, whole = _numbers(cells := self.table[feature.size_column]), feature.entry.size
        wrong = (given <= 0) | ((whole == "trials") & (given % 1 > 0))
        _refuse(cells, wrong, f"a positive{' whole' * (whole == 'trials')} number")
        return np.where(np.isnan(given), sizes, given)
