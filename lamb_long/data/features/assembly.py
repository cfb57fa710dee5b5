"""Gather features one by one, then sort their measurements and attach the covariates."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...errors import NoRowsError
from ...families import FAMILIES
from ..checks import Audit, findings, unused_groups
from ..layouts import Roles
from ..layouts.sources import Sources
from ..messages.phrases import quoted
from ..messages.problems import Problems
from ..panel.arrays import Panel, exclusions
from ..panel.schema import TOTAL, Clock, Schema
from ..parsing.cells import Cells, read_cells
from ..parsing.placeholders import doubt_codes
from ..parsing.spellings import doubt_levels
from ..parsing.values import code_sizes
from ..table import tidy
from .covariates import Coded, Wanted, design, locate_covariate, read_covariate, typical_value


class Series(NamedTuple):
    """One feature's measurements, and the rows of the main table that they come from."""

    rows: Int[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    size: Float[np.ndarray, " n"]
    side: Int[np.ndarray, " n"]
    covariates: Sequence[str]


EMPTY = Series(np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, np.int8), ())
#: Beyond this many features with far codes, the others are only named.
MOST_DOUBTS = 10


class Assembly:
    """The steps that training data and new data share."""

    def __init__(self, sources: Sources, time: Float[np.ndarray, " rows"], gaps: str) -> None:
        self.sources = sources
        self.time = time
        self.gaps = gaps
        self.excluded: list[tuple[str, str, str]] = list(sources.table.excluded)
        #: By row, its sample's sum of counts, if that is an exposure.
        self.totals: Float[np.ndarray, " rows"] | None = None
        self._doubts: dict[str, str] = {}
        self._columns: dict[str, Cells] = {}
        self._untimed = np.zeros(len(time), bool)
        self._dropped = np.zeros(len(sources.ids), bool)
        self._orphaned = False
        self._rows = EMPTY.rows

    def usable(self, cells: Cells) -> Cells:
        """Keep the cells that have a time, and refuse those that have no subject."""
        assert cells.rows is not None
        if (orphans := self.sources.subject[cells.rows] < 0).any():
            told, self._orphaned = self._orphaned, True  # One error is enough for all features.
            advice = "Fill in the id on every row, or remove the row."
            cells.refuse(orphans & (not told), "has a value with no subject id", advice)
            return self.usable(cells.take(np.flatnonzero(~orphans)))
        timed = ~np.isnan(self.time[cells.rows])
        self._untimed[cells.rows[~timed]] |= timed.any()  # If none is, the feature is listed.
        return cells if timed.all() else cells.take(np.flatnonzero(timed))

    def complete(
        self, columns: dict[str, Cells], adjusted: Mapping[str, Sequence[str]], known: Schema | None
    ) -> dict[str, Cells]:
        """Leave out the subjects who lack a covariate, if that is the rule for gaps."""
        if self.gaps != "drop":
            return columns
        sources, rows = self.sources, {name: cells.rows for name, cells in columns.items()}
        series = [
            EMPTY._replace(rows=own, covariates=adjusted[name])
            for name, own in rows.items()
            if own is not None
        ]
        for wanted in self._wanted(series, known, {}):
            if wanted.needed.any():
                gaps = wanted.needed & (locate_covariate(sources, self.time, wanted).cell < 0)
                who = np.unique(sources.subject[gaps])
                reason = f"covariate {wanted.name!r} is missing"
                self.excluded += [
                    ("subject", str(i), reason) for i in sources.ids[who[~self._dropped[who]]]
                ]
                self._dropped[who] = True
        if self._dropped.all():
            raise NoRowsError(
                "Every subject lacks a covariate, so none is left. Leave out the covariates with "
                "gaps, or give missing_covariates='fill' (--missing-covariates fill)."
            )
        kept = ~self._dropped[sources.subject]
        return {
            name: cells.take(np.flatnonzero(kept[cells.rows])) for name, cells in columns.items()
        }

    def doubt(self, cells: Cells) -> None:
        """Remember a feature's far codes or mistyped levels, for a warning."""
        if caution := doubt_codes(cells) or doubt_levels(cells):
            self._doubts[cells.name] = caution

    def leave_out(self, features: Iterable[str], reason: str) -> None:
        """List some features as left out, and forget any doubts about them."""
        for name in features:
            self.excluded.append(("feature", name, reason))
            self._doubts.pop(name, None)

    def sizes(self, column: str | None, cells: Cells, family: str) -> Float[np.ndarray, " n"]:
        """The trials or the exposure beside each cell."""
        assert cells.rows is not None
        if column is None:
            return np.broadcast_to(1.0, len(cells.rows))
        if column == TOTAL and self.totals is not None:
            return self.totals[cells.rows]
        sizes = self.beside(column, f"the {FAMILIES[family].size}", cells.rows)
        return code_sizes(sizes, cells, family)

    def beside(self, column: str, role: str, rows: Int[np.ndarray, " n"]) -> Cells:
        """The cells of a column, in either table, that belong to these rows of the main one."""
        table, found = self.sources.locate(column, role, rows)
        if column not in self._columns:
            self._columns[column] = read_cells(table, column, role)
        return self._columns[column].take(found)

    def covariates(
        self,
        series: Sequence[Series],
        problems: Problems,
        known: Schema | None = None,
        orders: Mapping[str, Sequence[str]] | None = None,
    ) -> list[Coded]:
        """Read each covariate on the rows of the features that it serves."""
        coded = []
        for wanted in self._wanted(series, known, orders or {}):
            if wanted.needed.any():
                with problems.noted():
                    coded.append(
                        read_covariate(self.sources, self.time, wanted, self.gaps == "fill")
                    )
            elif wanted.known is not None:
                nothing = np.full(len(self.sources.ids), np.nan)
                coded.append(Coded(wanted.known, np.broadcast_to(np.nan, len(self.time)), nothing))
        return coded

    def panel(
        self, series: Sequence[Series], coded: Sequence[Coded], known: Schema | None = None
    ) -> Panel:
        """Build the arrays. Unless it is `known`, the schema describes only the covariates."""
        sources = self.sources
        changing = [item for item in coded if item.covariate.varying]
        counts = [len(item.rows) for item in series]
        rows, value, size, side = self._gathered(series, changing)
        self._rows = rows
        if not len(rows):
            raise NoRowsError(
                f"There is no measurement with a time in {sources.table.source}. Check the "
                "time column and the features."
            )
        measured, used = np.zeros(len(sources.ids), bool), np.zeros(len(self.time), bool)
        used[rows] = True
        measured[sources.subject[used]] = True
        baseline, baseline_terms = design(
            [(c.covariate, c.by_subject[measured]) for c in coded if not c.covariate.varying],
            int(measured.sum()),
            known.baseline if known else None,
        )
        columns = []
        for covariate, by_row, *_ in changing:
            uses = np.repeat([covariate.name in item.covariates for item in series], counts)
            columns.append((covariate, np.where(uses, by_row[rows], np.nan)))
        varying, varying_terms = design(columns, len(rows), known.varying if known else None)
        covariates = tuple(item.covariate for item in coded)
        told = [sources.table, *filter(None, [sources.table.joined, sources.subjects])]
        doubts = list(self._doubts.values())[:MOST_DOUBTS]
        if others := list(self._doubts)[MOST_DOUBTS:]:
            doubts.append(f"These have doubtful codes or levels too: {quoted(others, 100)}.")
        return Panel(
            schema=known
            or Schema(
                None, None, None, None, Clock(), (), covariates, baseline_terms, varying_terms
            ),
            ids=sources.ids[measured],
            subject=(np.cumsum(measured, dtype=np.int32) - 1)[sources.subject][rows],
            feature=np.repeat(np.arange(len(series), dtype=np.int32), counts),
            time=self.time[rows],
            value=value,
            size=size,
            side=side,
            baseline=baseline,
            varying=varying,
            excluded=self._exclusions(measured, known is not None),
            notes=tuple(note for table in told for note in table.notes),
            cautions=(
                *(text for table in told for text in table.cautions),
                *(text for item in coded for text in item.cautions),
                *doubts,
            ),
        )

    def audited(self, panel: Panel, roles: Roles) -> Panel:
        """The panel that was built here, with what the checks of its tables have to say."""
        found = findings(audit := Audit(panel, self.sources, roles, self._rows))
        return replace(
            panel,
            notes=panel.notes + tuple(text for text, warns in found if not warns),
            cautions=panel.cautions + tuple(text for text, warns in found if warns),
            unused=unused_groups(audit),
        )

    def _wanted(
        self, series: Sequence[Series], known: Schema | None, orders: Mapping[str, Sequence[str]]
    ) -> Iterator[Wanted]:
        fitted = {covariate.name: covariate for covariate in known.covariates} if known else {}
        for name in fitted or dict.fromkeys(name for item in series for name in item.covariates):
            needed = np.zeros(len(self.time), bool)
            for item in series:
                if name in item.covariates:
                    needed[item.rows] = True
            typical = typical_value(fitted[name], known.baseline + known.varying) if known else None
            yield Wanted(name, needed, fitted.get(name), typical, orders.get(tidy(name), ()))

    def _gathered(self, series: Sequence[Series], changing: Sequence[Coded]) -> list[np.ndarray]:
        """The rows, values, sizes and sides of all features, in the panel's order."""
        ends = np.cumsum([len(item.rows) for item in series])
        kinds = np.int32, float, float, np.int8
        arrays = [np.empty(ends[-1], kind) for kind in kinds]
        if all((item.size == 1).all() for item in series):  # Then they take no memory.
            arrays[2] = np.broadcast_to(1.0, ends[-1])
        for item, end in zip(series, ends, strict=True):
            order = self._order(item, changing)
            for array, own in zip(arrays, item[:4], strict=True):
                if array.flags.writeable:
                    array[end - len(order) : end] = np.asarray(own)[order]
        return arrays

    def _order(self, series: Series, changing: Sequence[Coded]) -> Int[np.ndarray, " n"]:
        """By subject and time. One rounded key is far quicker than two, so it is tried first."""
        rows = series.rows
        time, subject = self.time[rows], self.sources.subject[rows]
        if len(rows) < 2:
            return np.arange(len(rows))
        order = np.argsort(subject + (time - time.min()) / (2 * np.ptp(time) or 1), kind="stable")
        if ((np.diff(subject[order]) > 0) | (np.diff(time[order]) > 0)).all():
            return order
        # Everything else breaks the remaining ties, so that row order leaves no trace.
        others = [c.by_row[rows] for c in changing if c.covariate.name in series.covariates]
        return np.lexsort([*others, series.side, series.size, series.value, time, subject])

    def _exclusions(self, measured: Bool[np.ndarray, " ids"], new: bool) -> pd.DataFrame:
        sources = self.sources
        selected = np.zeros(len(measured) + 1, bool)  # The last is for rows with no id.
        selected[sources.subject] = True
        selected = selected[:-1]
        absent = [
            *map(str, sources.ids[selected & ~measured & ~self._dropped]),
            *sources.unmeasured,
        ]
        # A fit's own selection is in its notes, but new subjects may not expect it.
        passed_over = sources.ids[~selected] if new else []
        return exclusions(
            self.excluded
            + [("subject", name, "no measurement") for name in absent]
            + [("subject", str(name), "no row is selected by where") for name in passed_over]
            + [("row", str(label), "no time") for label in sources.table.frame.index[self._untimed]]
        )
