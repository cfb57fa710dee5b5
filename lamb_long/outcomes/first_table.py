"""The cohort by cluster, as a paper's first table. It needs labels and data, and no model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from ..analysis.describing.newton import runs
from ..analysis.display import Block, Displayed, flush_left, p_text, significant
from ..data import Panel
from ..data.messages.phrases import percent, quoted
from ..data.outcomes.columns import Outcomes, read_outcomes
from ..data.parsing.levels import find_levels
from ..data.parsing.placeholders import doubt_codes
from ..data.table import tidy
from ..errors import InputError
from .association import MOST_LEVELS, independence_test, is_numeric
from .cautions import circular_event

MOST_FEATURES_SHOWN = 40


class _Variable(NamedTuple):
    """A number or the code of a level for each subject, or NaN. ``side`` is as in a panel."""

    name: str
    values: Float[np.ndarray, " N"]
    levels: tuple[str, ...] = ()
    side: Int[np.ndarray, " N"] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Description(Displayed):
    """The cohort by cluster. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    table
        The cells as text, by ``variable`` and ``statistic``, with a column for all subjects, one
        for each cluster and, if anything was tested, ``p``.
    p_values
        By variable, the Kruskal-Wallis test of a number, or a test of independence for categories.
        Features of the fit have none.
    notes
        What was left out, and why.
    """

    table: pd.DataFrame
    p_values: pd.Series
    notes: tuple[str, ...]
    _features: tuple[str, ...]
    _key: str

    def _blocks(self) -> Iterator[Block]:
        hidden, shown = self._features[MOST_FEATURES_SHOWN:], self.table.reset_index()
        shown = shown[~shown["variable"].isin(hidden)]
        shown = shown.assign(variable=shown["variable"].mask(shown["variable"].duplicated(), ""))
        yield flush_left(shown, ["variable", "statistic"])
        yield self._key + f" The attribute table has {len(hidden):,} more features." * bool(hidden)
        yield from self.notes


def first_values(panel: Panel) -> Iterator[_Variable]:
    """Each feature at each subject's first measurement of it."""
    for position, feature in enumerate(panel.schema.features):
        rows, name = panel.rows(position), feature.name
        value = panel.value[rows]
        # A pile-up, or a stand-in such as half the limit, is shown as it was written.
        bound = panel.side[rows] * (value == panel.recorded(position))
        if feature.size_column is not None and not feature.entry.continuous:
            name, value = f"{name} / {feature.size_column}", value / panel.size[rows]
        first = runs(panel.subject[rows])
        values, side = np.full(len(panel.ids), np.nan), np.zeros(len(panel.ids), int)
        subject = panel.subject[rows][first]
        values[subject], side[subject] = value[first], bound[first]
        yield _Variable(name, values, feature.levels, side if side.any() else None)


def _follow_up(panel: Panel) -> Iterator[_Variable]:
    if panel.schema.time is not None:
        times = pd.Series(panel.time).groupby(panel.subject)
        length = (times.max() - times.min()).reindex(range(len(panel.ids)))
        yield _Variable(f"Follow-up ({panel.schema.time})", length.to_numpy())


def fitted_covariates(panel: Panel) -> Iterator[_Variable]:
    """Those that are constant within subjects, unless some of their values may be filled in."""
    raw = {
        term.name: column * term.scale + term.center
        for term, column in zip(panel.schema.baseline, panel.baseline.T, strict=True)
    }
    for covariate in (
        panel.schema.covariates if panel.schema.layout.missing_covariates != "fill" else ()
    ):
        if raw.keys() >= set(covariate.terms):
            values = sum(k * raw[term] for k, term in enumerate(covariate.terms, 1))
            values, levels = np.round(values, 9) + 0.0, covariate.levels
            known = panel.adjusted_for(covariate.terms[0])
            if not levels and len(distinct := np.unique(values[known])) == 2:
                values, levels = 1.0 * (values == distinct[1]), tuple(f"{x:g}" for x in distinct)
            yield _Variable(covariate.name, np.where(known, values, np.nan), levels)


def read_variable(outcomes: Outcomes, name: str) -> tuple[_Variable, str | None]:
    """One column of the user's table, and any doubt about it."""
    cells = outcomes.filled_cells(name, "a characteristic")
    present = cells.take(np.flatnonzero(cells.present))
    levels = find_levels(present)
    if is_numeric(present, len(levels), len(np.unique(outcomes.subject[cells.present]))):
        return _Variable(name, outcomes.per_subject(cells, cells.as_numbers())), doubt_codes(cells)
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"Column {name!r} has {len(levels):,} different values, too many for a table. Group "
            f"them into at most {MOST_LEVELS}."
        )
    return _Variable(name, outcomes.level_codes(cells, levels), levels), None


def _characteristics(
    panel: Panel, outcomes: Outcomes, columns: Sequence[str] | str | None
) -> tuple[list[_Variable], list[str]]:
    """The columns asked for, or all that can be used and are no part of the fitted measurements."""
    schema, found, notes = panel.schema, [], list(outcomes.notes)
    fitted = [schema.id, schema.time, schema.names_from, schema.values_from]
    fitted += [name for f in schema.features for name in (f.name, f.size_column)]
    skipped = {tidy(name) for name in fitted if name is not None}
    names = [name for name in outcomes.table.names if tidy(name) not in skipped]
    if columns is not None:
        names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    for name in names:
        try:
            variable, doubt = read_variable(outcomes, name)
        except InputError as error:
            if columns is not None:
                raise
            notes.append(f"Left out {name!r}. {error}")
        else:
            found.append(variable)
            notes += filter(None, [doubt])
    return found, notes


def _quartiles(variable: _Variable, members: Int[np.ndarray, " n"]) -> str:
    """Censored values stand at their limit, so a quartile among them is only a bound."""
    if not len(values := variable.values[members]):
        return ""
    quartiles, marks = np.quantile(values, [0.5, 0.25, 0.75]), [""] * 3
    side = np.zeros(len(values)) if variable.side is None else variable.side[members]
    for sign, mark in ((-1, "≤"), (1, "≥")):
        limits = sign * values[side == sign]
        marks = [
            mark if (sign * q >= limits).any() else old
            for q, old in zip(quartiles, marks, strict=True)
        ]
    texts = (
        mark + significant(q, max(3, len(f"{abs(q):.0f}")))
        for mark, q in zip(marks, quartiles, strict=True)
    )
    return "{} ({} to {})".format(*texts)


def _rows(variable: _Variable, groups: list[Int[np.ndarray, " n"]]) -> Iterator[list[str]]:
    known = [members[~np.isnan(variable.values[members])] for members in groups]
    if not variable.levels:
        yield [variable.name, "median (IQR)", *(_quartiles(variable, own) for own in known)]
    for code, level in enumerate(variable.levels):
        counts = [((variable.values[own] == code).sum(), len(own)) for own in known]
        cells = (f"{n:,} ({percent(n / total)})" if total else "" for n, total in counts)
        yield [variable.name, f"{level}, n (%)", *cells]
    if len(known[0]) < len(groups[0]):
        missing = (f"{len(all_) - len(own):,}" for all_, own in zip(groups, known, strict=True))
        yield [variable.name, "missing, n", *missing]


def _p_value(variable: _Variable, labels: Int[np.ndarray, " N"]) -> float:
    known = ~np.isnan(variable.values)
    values, labels = variable.values[known], labels[known]
    if min(len(np.unique(values)), len(np.unique(labels))) < 2:
        return np.nan
    if variable.levels:
        return float(independence_test(pd.crosstab(labels, values).to_numpy())[0])
    return float(scipy.stats.kruskal(*(values[labels == k] for k in np.unique(labels))).pvalue)


def _is_feature(variable: _Variable, features: list[_Variable], names: set[str]) -> bool:
    """Whether it has a feature's name, or is a copy of one's first values under another."""
    if tidy(variable.name) in names:
        return True
    known = ~np.isnan(variable.values)
    return any(
        len(variable.levels) == len(feature.levels)
        and np.allclose(feature.values[known], variable.values[known], rtol=1e-6, atol=0)
        for feature in features
    )


def describe_cohort(
    labels: Int[np.ndarray, " N"],
    names: pd.Index,
    panel: Panel,
    table: Any = None,
    columns: Sequence[str] | str | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Description:
    """Describe a panel's subjects, whose ``labels`` are positions in ``names``."""
    if table is None and (columns is not None or read_options is not None):
        raise InputError("columns and read_options concern a table. Give one, or leave them out.")
    others: list[_Variable] = []
    notes: list[str] = []
    features = list(first_values(panel))
    if table is not None:
        others, notes = _characteristics(panel, read_outcomes(panel, table, read_options), columns)
    given, fitted = {tidy(v.name) for v in others}, {tidy(f.name) for f in panel.schema.features}
    others += [
        variable for variable in fitted_covariates(panel) if tidy(variable.name) not in given
    ]
    copies = [variable.name for variable in others if _is_feature(variable, features, fitted)]
    ended = [v.name for v in others if circular_event(panel, v.name, v.values)]
    tests = {v.name: _p_value(v, labels) for v in others if v.name not in copies + ended}
    p_values = pd.Series(tests, dtype=float, name="p_value").rename_axis("variable").dropna()
    features = [feature for feature in features if tidy(feature.name) not in given]
    groups = [np.arange(len(labels)), *(np.flatnonzero(labels == k) for k in range(len(names)))]
    rows = [
        ["Subjects", "n (%)", *(f"{len(g):,} ({percent(len(g) / len(labels))})" for g in groups)]
    ]
    for variable in (*others, *_follow_up(panel), *features):
        rows += _rows(variable, groups)
    headings = [f"Cluster {name}" for name in names]
    cells = pd.DataFrame(rows, columns=["variable", "statistic", "All", *headings])
    key = "Features are at each subject's first measurement. " * (panel.schema.time is not None)
    key += "The features define the clusters, so they are not tested"
    key += f", and nor is {quoted(copies)}, which repeats one." if copies else "."
    key += f" The fit's event helped to define them, so nor is {quoted(ended)}." * bool(ended)
    if len(p_values):
        texts = p_values.map(lambda p: p_text(p)[2:].removeprefix("= ").replace(" ", ""))
        cells["p"] = cells["variable"].map(texts).mask(cells["variable"].duplicated()).fillna("")
        key += " Tests are Kruskal-Wallis, Fisher's or chi-squared, and take the labels as certain."
    shown = tuple(feature.name for feature in features)
    return Description(
        cells.set_index(["variable", "statistic"]), p_values, tuple(notes), shown, key
    )
