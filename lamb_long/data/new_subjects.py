"""Read and code new subjects as a fit's own were."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError, NoRowsError
from .features.assembly import EMPTY, Assembly, Series
from .features.choices import censor
from .features.coding import read_sides
from .features.compositions import centre_parts, to_fitted_total
from .features.limit_columns import censor_cells
from .features.totals import use_totals
from .layouts import Roles, arrange, open_tables
from .layouts.features import Measurements, visit_cells
from .layouts.sources import Common, Sources
from .layouts.times import Times, apply_clock, no_times
from .messages.phrases import listing, nearest, quoted
from .messages.problems import Problems
from .options import changed_layout
from .panel.arrays import Panel
from .panel.schema import Schema
from .parsing.values import code_values
from .reading import ReadOptions, check_read_options
from .table import tidy

MOST_NAMED = 20
_MARKS = {"decimal", "thousands"}
_SHEETS = ("sheet", "subjects_sheet", "samples_sheet", "sample_names", "feature_names")
#: Without these read options, a table may still be read, but give other values.
_TELLING = (*sorted(_MARKS), *_SHEETS)


def code_new_table(
    schema: Schema,
    data: Any,
    subjects: Any = None,
    samples: Any = None,
    where: Mapping[str, Any] | None = None,
    visit_times: Mapping[Any, float | None] | None = None,
    missing_covariates: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    common: Common | None = None,
) -> Panel:
    """Code new subjects with the levels, scales and trends of an earlier data set.

    The arguments are those of `Fit.predict`, and what the table has in `common` with other assays.
    The panel has the whole of the schema, even where a feature has no measurement. A feature
    becomes censored if only the new data have bounds.
    """
    layout = changed_layout(schema.layout, where, visit_times, missing_covariates)
    features = tuple(feature.name for feature in schema.features)
    features = tuple(dict.fromkeys((*features, *layout.summed, *layout.unmodelled_parts)))
    beside = (name for f in schema.features for name in (f.size_column, *f.limit_columns))
    values = (
        *(covariate.name for covariate in schema.covariates),
        *dict.fromkeys(filter(None, beside)),
    )
    origin = [str(schema.clock.reference)] * (schema.clock.origin == "column")
    times = [schema.time or "", *origin] * (schema.clock.kind == "number")
    roles = Roles(
        id=schema.id,
        time=schema.time,
        names_from=schema.names_from,
        values_from=schema.values_from,
        features=features,
        others=(*values, *origin),
        selecting=tuple(dict(layout.where)),
        numeric=(*features, *values, *times),
        exposed=any(feature.size_column for feature in schema.features),
        fitted=True,
    )
    unopened: list[InputError] = []
    uncoded: list[InputError] = []
    readings = _readings(layout.reading, read_options)
    for reading in readings:
        tables = None
        try:
            tables = open_tables(data, roles, reading, subjects, samples)
            sources = arrange(*tables, roles, replace(layout, reading=reading)).sharing(common)
            for name in where or ():  # Only the fit's own conditions may lack their column.
                if not sources.table.describes(str(name)):
                    sources.holder(str(name), "to select rows by")
            panel = _code(replace(schema, layout=layout), sources, roles)
        except InputError as error:
            (unopened if tables is None else uncoded).append(error)
            continue
        cautions = panel.cautions
        if unused := [n for n in _TELLING if getattr(reading, n) != getattr(readings[0], n)]:
            cautions = (
                f"The fit's read options ({listing(unused)}) do not suit {sources.table.source}, "
                "so it is read without them.",
                *cautions,
            )
        return replace(panel, schema=replace(panel.schema, layout=schema.layout), cautions=cautions)
    raise uncoded[0] if uncoded else unopened[-1]


def _readings(fitted: ReadOptions, given: Mapping[str, Any] | None) -> list[ReadOptions]:
    """The fit's read options, and then fewer, for a table that is written more plainly.

    A legacy encoding comes last, since it would decode UTF-8 without an error.
    """
    own = check_read_options(given)
    named = {name for name, value in (given or {}).items() if value is not None}
    changes = {name: getattr(own, name) for name in (named | _MARKS if named & _MARKS else named)}
    if own.na_values:
        changes["na_values"] = fitted.na_values + own.na_values
    sheets: dict[str, Any] = {name: getattr(fitted, name) for name in _SHEETS}
    no_sheets: dict[str, Any] = dict.fromkeys(_SHEETS)
    plain = ReadOptions(na_values=fitted.na_values)
    options = [fitted, replace(plain, **sheets), replace(fitted, **no_sheets), plain]
    tries = (replace(each, encoding=name) for name in (None, fitted.encoding) for each in options)
    return list(dict.fromkeys(replace(each, **changes) for each in tries))


def _code(schema: Schema, sources: Sources, roles: Roles) -> Panel:
    table, problems = sources.table, Problems()
    times = Times(np.zeros(len(table)))
    with problems.noted():
        if schema.time is None:
            times = no_times(sources, schema.names_from is None)
        else:
            times = apply_clock(sources, schema.time, schema.layout, schema.clock)
    assembly = Assembly(sources, times.time, schema.layout.missing_covariates)
    features = {feature.name: feature for feature in schema.features}
    summed, unmodelled = schema.layout.summed, schema.layout.unmodelled_parts
    by_row, cautions = schema.names_from is None, list(times.cautions)
    known, read = set(map(tidy, roles.features or ())), partial(visit_cells, table)
    if schema.names_from is not None and schema.values_from is not None:
        measurements = Measurements(table, schema.names_from, schema.values_from)
        offered, read = measurements.names, partial(measurements.cells)
        assembly.excluded += [("feature", n, "not in the fit") for n in offered if n not in known]
    else:
        taken = {tidy(name) for name in (roles.id, roles.time, *roles.others)}
        offered = [name for name in table.names if tidy(name) not in taken]
    others, present = [n for n in offered if tidy(n) not in known], set(map(tidy, offered))
    if not known & present:
        raise NoRowsError(
            f"None of the fit's features ({quoted(features)}) is in {table.source}. Use the same "
            f"names and layout as in the fit.{_near_matches(list(features), others)}"
        )
    adjusted = {
        name: [item.name for item in schema.covariates if item.terms[0] in feature.terms]
        for name, feature in features.items()
    }
    columns, series = {}, dict.fromkeys(features, EMPTY)
    for name in (name for name in features if tidy(name) in present):
        with problems.noted():
            beside = features[name].limit_columns
            cells = read(name, empty=any(beside))
            if any(beside):
                cells = censor_cells(assembly, cells, beside, features[name].limits)
            columns[name] = assembly.usable(cells)
    # These are not modelled, but count in a sample's total or geometric mean.
    for name in (n for n in (*summed, *unmodelled) if n not in features and tidy(n) in present):
        with problems.noted():
            columns[name], adjusted[name] = assembly.usable(read(name)), []
    with problems.noted():
        columns = assembly.complete(columns, adjusted, schema)
    if summed:
        counts = {name: columns[name] for name in summed if name in columns}
        columns = use_totals(assembly, columns, counts, by_row)
        if lacking := [name for name in summed if tidy(name) not in present]:
            cautions.append(
                f"The new samples' totals lack {quoted(lacking, MOST_NAMED)}, which the fit's "
                "include. Unless those counts are 0, the others seem larger than they are."
            )
    aside = dict.fromkeys(unmodelled, EMPTY)
    for name, cells in columns.items():
        assert cells.rows is not None
        if (feature := features.get(name)) is None:
            if name in aside:
                with problems.noted():
                    aside[name] = EMPTY._replace(rows=cells.rows, value=cells.as_numbers())
            continue
        if len(rows := cells.rows):
            series[name] = EMPTY._replace(rows=rows, covariates=adjusted[name])
            with problems.noted():
                cells, side = read_sides(cells, feature.family)
                value = code_values(cells, feature.family, feature.levels)
                size = assembly.sizes(feature.size_column, cells, feature.family)
                series[name] = Series(rows, value, size, side, adjusted[name])
                if not feature.levels:
                    assembly.doubt(cells)
    coded = assembly.covariates(list(series.values()), problems, schema)
    problems.check()
    parts = {n: series[n] for n, feature in features.items() if feature.transform.kind == "clr"}
    if any(len(part.rows) for part in parts.values()):
        scale, parts = features[next(iter(parts))].transform, parts | aside
        if schema.ranges is not None and schema.ranges.totals is not None:
            parts, told = to_fitted_total(assembly, parts, schema.ranges.totals, by_row, aside)
            cautions += told * bool(scale.shift)  # Without one, log ratios have no unit.
        parts = centre_parts(assembly, parts, scale, by_row)[0]
        series |= {name: part for name, part in parts.items() if name in features}
    panel = censor(assembly.panel(list(series.values()), coded, schema), schema.features)
    if absent := [name for name, item in series.items() if item is EMPTY]:
        cautions.append(
            f"The new data have no measurement of {len(absent):,} of the fit's {len(features):,} "
            f"features: {quoted(absent, MOST_NAMED)}. The results rest on the others."
            + _near_matches([name for name in absent if tidy(name) not in present], others)
        )
    panel = replace(panel, notes=panel.notes + times.notes, cautions=(*cautions, *panel.cautions))
    return assembly.audited(panel, roles)


def _near_matches(absent: Sequence[str], others: Sequence[str]) -> str:
    """A sentence on the names in the new data that may be meant for fitted features."""

    def bare(name: str) -> str:
        return "".join(filter(str.isalnum, name.casefold()))

    by_letters, found = {bare(name): name for name in others}, []
    for k, name in enumerate(absent):
        match = by_letters.get(bare(name))
        if match is None and k < MOST_NAMED:
            # Such as "bili (mg/dL)" or "bilirubin" for "bili".
            longer = (
                n for n in others if len(name) > 2 and n.casefold().startswith(name.casefold())
            )
            match = nearest(name, others, 0.75) or next(longer, None)
        if match is not None:
            found.append(f"{match!r} to {name!r}")
    return f" If they are the same, rename {listing(found, MOST_NAMED)}." if found else ""
