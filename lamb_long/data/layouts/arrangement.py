"""Read the user's tables and bring them to the one form that the rest of the package takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ...errors import InputError
from ..messages.phrases import nearest, quoted, suggestion
from ..messages.remedies import remedy
from ..panel.schema import Layout
from ..parsing.missing_codes import Blanker, label_columns
from ..parsing.visit_labels import example_times, infer_times, label_key, parse_label
from ..reading import ReadOptions, read_table
from ..table import Table, parts, tidy
from .descriptions import describe_features
from .keys import chosen_rows, columns_of, combine, select
from .samples import join_samples, without_controls
from .shapes import refuse_absent_keys, refuse_one_time_per_subject
from .side_by_side import is_evident, split_names, stack_visits, stragglers
from .sources import Sources, link


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The columns that the options name.

    Attributes
    ----------
    features
        None if they are yet to be found.
    others
        The covariates, trials, exposures and origin of time.
    ignored, selecting
        Those that are to be no features, and those that select rows.
    numeric
        Those that must be numbers, even if a file formats them as dates.
    single_visits
        Whether the trend allows for one visit a subject.
    exposed
        Whether counts have an exposure.
    fitted
        Whether the names are those of a fit, so that a new table need not have them all.
    """

    id: str | None
    time: str | None = None
    names_from: str | None = None
    values_from: str | None = None
    features: tuple[str, ...] | None = None
    others: tuple[str, ...] = ()
    ignored: tuple[str, ...] = ()
    selecting: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    single_visits: bool = False
    exposed: bool = False
    fitted: bool = False

    @property
    def named(self) -> tuple[str, ...]:
        """The columns of values that are asked for by name."""
        return *([self.values_from] if self.values_from else self.features or ()), *self.others

    def uses(self, table: Table) -> Callable[[str], bool]:
        """A test of whether a column's values are used. Ids and feature names are not values."""
        keys = [key for key in (self.id, self.names_from) if key is not None]
        spared = {tidy(name) for key in keys for name in (key, *parts(key))}
        named = {tidy(name) for name in (*self.named, self.time) if name is not None}
        if self.features is None and self.names_from is None:
            offered = table.names if table.measured is None else table.measured
            named |= set(map(tidy, offered)) - set(map(tidy, self.ignored))
        return lambda name: tidy(name) in named and tidy(name) not in spared


def open_tables(
    data: Any, roles: Roles, options: ReadOptions, subjects: Any, samples: Any
) -> tuple[Table, Table | None]:
    """The main table, joined to any table of samples; and any table of subjects."""
    keys, labels = (roles.time, roles.names_from), (*roles.others, *roles.selecting)

    def read(item: Any, keys: Sequence[str | None], sheet_option: str) -> Table:
        table = read_table(item, options, roles.id, keys, sheet_option, labels)
        return table.as_stored(roles.numeric)

    if samples is None:
        if options.sample_names is not None:
            raise InputError(
                "The read option sample_names (--sample-names) needs a sample sheet. Give that in "
                "samples= (--samples), or leave the option out."
            )
        table = read(data, keys, "sheet")
    else:
        sheet = read(samples, keys[:1], "samples_sheet")
        table = join_samples(read_table(data, options, None), sheet, options.sample_names)
    people = None if subjects is None else read(subjects, (), "subjects_sheet")
    if roles.id is not None:
        refuse_absent_keys(table, people, columns_of(table, roles.id), roles.time)
    return table, people


def arrange(table: Table, people: Table | None, roles: Roles, layout: Layout) -> Sources:
    """One row per visit or measurement: the selected ones, with their missing codes blanked."""
    conditions, codes = dict(layout.where), layout.reading.na_values
    unnamed = table.measured is not None and not any(table.measured)
    if unnamed or (table.measured is not None and roles.names_from is None):
        naming = layout.reading.feature_names
        table = describe_features(
            table, naming, conditions, roles.features, roles.ignored, roles.fitted
        )
        conditions = {n: v for n, v in conditions.items() if not table.describes(n)}
    elif layout.reading.feature_names is not None:
        raise InputError(
            "The read option feature_names (--feature-names) is for a matrix with a sample sheet. "
            "With one row a measurement, give names_from= (--names-from)."
        )
    blanker = Blanker(codes, table)
    offered = table.names + (people.names if people else [])
    if roles.id is not None:
        table = combine(table, roles.id, "the subject id", complete=True)
        people = people and combine(people, roles.id, "the subject id", complete=True)
        table = without_controls(table, roles.id)
    if roles.names_from is not None:
        table = combine(table, roles.names_from, "the feature names", complete=False)
    if roles.id is not None and roles.time is not None and table.joined is None:
        table = _by_visit(table, roles, layout, blanker)
    sources = link(table, people, roles.id)
    conditions = {n: v for n, v in conditions.items() if not roles.fitted or n in sources}
    keep = _selected(sources, conditions, strict=not roles.fitted)

    used = roles.uses(table)
    if roles.names_from is not None and roles.values_from is not None:
        table = blanker.measurements(table, roles.names_from, roles.values_from)
        offered += table.column(roles.names_from, "the feature names").dropna().unique().tolist()
    table = _decoded(table, roles, blanker, used)
    people = people and _decoded(people, roles, blanker, replace(roles, features=()).uses(people))
    if not roles.fitted and (unknown := blanker.unknown(offered := offered + table.names)):
        raise InputError(
            f"na_values (--na-values) names {unknown[0]!r}, which is not a column or a feature. "
            + suggestion(unknown[0], map(str, offered))
        )
    sources = replace(sources, table=blanker.report(table), subjects=people)
    return select(sources, keep, list(conditions)) if conditions else sources


def read_by_subject(data: Any, options: ReadOptions, id: str | None) -> Table:
    """A table to be matched to a fit by its ids, with codes blanked and labelled in all columns."""
    table = read_table(data, options, id)
    if id is not None:
        table = combine(table, id, "the subject id", complete=True)
    roles = Roles(id=id)
    return _decoded(
        table, roles, Blanker(options.na_values), roles.uses(replace(table, measured=None))
    )


def _decoded(table: Table, roles: Roles, blanker: Blanker, used: Callable[[str], bool]) -> Table:
    def other_than(role: str | None) -> Callable[[str], bool]:
        return lambda name: used(name) and (role is None or tidy(name) != tidy(role))

    table = blanker.columns(table, other_than(roles.values_from))
    return table.each(lambda part: label_columns(part, other_than(roles.time)))


def _selected(
    sources: Sources, conditions: Mapping[str, tuple[str, ...]], strict: bool
) -> Bool[np.ndarray, " rows"]:
    keep = np.ones(len(sources.table), bool)
    for name, values in conditions.items():
        table = sources.holder(name, "to select rows by")
        chosen = chosen_rows(table, name, values, strict)
        keep &= np.append(chosen, False)[sources.rows_in(table)]
    return keep


def _by_visit(table: Table, roles: Roles, layout: Layout, blanker: Blanker) -> Table:
    """The table itself, unless it has visits side by side."""
    assert roles.id is not None and roles.time is not None
    if roles.time in table and (roles.single_visits or roles.fitted or roles.names_from):
        return table
    keys = [key for key in (roles.id, roles.names_from) if key is not None]
    taken = {tidy(name) for key in keys for name in (key, *parts(key))}
    taken |= {tidy(name) for name in (*roles.ignored, *roles.selecting)}
    names = [name for name in table.names if tidy(name) not in taken]
    rows = [table.column(key, "the subject id").reset_index(drop=True) for key in keys]
    filled = pd.concat(rows, axis=1).dropna()
    # To write numbers as text would take several times the memory of their column.
    repeats = (
        filled if all(row.dtype.kind in "iuf" for row in rows) else filled.astype(str)
    ).duplicated()
    single = not repeats.any()
    if roles.time in table:
        if single and not (roles.features and all(name in table for name in roles.features)):
            refuse_one_time_per_subject(table, names, roles.time)
        return table
    given = dict(layout.visit_times)
    split = split_names(names, roles.time, roles.named, given)
    stubs = {stub for stub, _ in split.values()}
    listed = roles.features or ()
    sole = roles.values_from or (listed[0] if len(listed) == 1 else None)
    if sole is not None and sole not in table and tidy(sole) not in stubs:
        # One quantity may have columns that are named by their visits alone.
        known = set(map(label_key, given))
        visits = [tidy(n) for n in names if parse_label(tidy(n)) or label_key(n) in known]
        split = {name: (tidy(sole), name) for name in visits} or split
    timed = tidy(roles.time) in stubs
    missed = [name for name in stragglers(names, split) if name not in roles.named]
    left_out = {label_key(label) for label, time in given.items() if time is None}
    split = {name: pair for name, pair in split.items() if label_key(pair[1]) not in left_out}
    evident = bool(split) and (bool(given) or is_evident(split, (roles.time, *roles.named)))
    if evident and not timed and (meant := nearest(roles.time, stubs, 0.8)):
        raise InputError(
            f"There is no column {roles.time!r} (the time) in {table.source}. If its visits' times "
            f"are those in {meant!r}, give {remedy('time', meant)}; if not, give another name."
        )
    if evident and (repeats.mean() < 0.2 or timed or given or layout.where):
        table = blanker.columns(table, lambda name: tidy(name) in split, shared=False)
        table = replace(stack_visits(table, split, roles.time, roles.named), own_times=timed)
        if not missed:
            return table
        return table.warning(
            f"These columns are not used, but are named much like those of the visits: "
            f"{quoted(missed, 12)}. If they belong to them, spell them in the same way."
        )
    if evident:
        labels = list(dict.fromkeys(label for _, label in split.values()))
        raise InputError(
            f"There is no column {roles.time!r} (the time) in {table.source}. "
            f"{suggestion(roles.time, table.names)} If {quoted(split, 3)} are visits side by "
            f"side, although ids repeat, give {example_times(labels, infer_times(labels)[0])}."
        )
    if not single:
        return table
    message = (
        f"There is no column {roles.time!r} (the time) in {table.source}, which has one row for "
        f"each {roles.id!r}. {suggestion(roles.time, table.names)} If it is a matrix whose "
        "samples are described in another table, give that in samples= (--samples), and name its "
        "columns as the id and the time."
    )
    if split:
        found, labels = (list(dict.fromkeys(each)) for each in zip(*split.values(), strict=True))
        confirm = remedy("features", found)
        if len(found) > len(labels):
            confirm = example_times(labels, infer_times(labels)[0])
        raise InputError(
            f"{message} Only if each row is a subject, and {quoted(split, 3)} name its visits, "
            f"give {confirm}."
        )
    raise InputError(
        f"{message} If it has visits side by side, give their labels and times in visit_times= "
        "(--visit-times LABEL=TIME,...)."
    )
