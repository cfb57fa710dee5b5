"""The two ways in: a table to be fitted, and new subjects for an existing fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from .assembly import EMPTY, Assembly, Series
from .cautions import cautions
from .cells import NO_SPREAD
from .choices import censor, choose
from .coding import code_feature, read_sides
from .compositions import centre_parts
from .covariates import check_rank
from .families import CONTINUOUS, code_values
from .layouts import Measurements, visit_cells, visit_features
from .messages import listing, quoted
from .options import (
    Request,
    add_treatments,
    check_roles,
    columns_named,
    name_list,
    requests,
)
from .panel import Panel
from .reading import read_tables
from .scales import Transform
from .schema import Clock, Feature, Schema
from .shapes import refuse_one_row_per_measurement, refuse_one_row_per_subject
from .sources import Sources, link
from .table import tidy
from .times import apply_clock, choose_clock, describe_clock
from .trends import build_trend


def prepare(
    data: Any,
    *,
    id: str | None,
    time: str | None,
    features: Sequence[str] | None = None,
    names_from: str | None = None,
    values_from: str | None = None,
    covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    families: str | Mapping[str, str] | None = None,
    trend: str | Mapping[str, str] = "linear",
    trials: str | Mapping[str, str] | None = None,
    exposure: str | Mapping[str, str] | None = None,
    subjects: Any = None,
    time_origin: Any = None,
    date_format: str | None = None,
    read_options: Mapping[str, Any] | None = None,
    transform: str | Mapping[str, str] = "auto",
    limits: str | Mapping[str, Any] = "auto",
    volatility: bool | str | Sequence[str] = "auto",
    automatic: bool = True,
) -> Panel:
    """Read, check and code longitudinal data.

    Parameters
    ----------
    data
        A path, or a pandas or polars frame, with one row per visit or one per measurement.
    id, time
        The columns of subject ids and of times: numbers, dates or durations. With `time=None`
        the data are cross-sectional, and `id=None` then takes the ids from the frame's index.
    features
        The features to use. By default every column without another role, or every name in
        `names_from`.
    names_from, values_from
        With one row per measurement, the columns of feature names and of values.
    covariates
        Columns to adjust for: one list, or a list for each feature.
    families
        One family, or one for each feature. By default two-valued columns are "bernoulli",
        categories are "ordinal" or "categorical", and other numbers are "gaussian". The others
        are "student_t", "poisson", "negative_binomial" and "binomial".
    trend
        "constant", "linear", "quadratic", "spline", "spline(6)" or "seasonal(365.25)": one for
        all features, or one for each, with "linear" for those not named.
    trials, exposure
        The column of trials for binomial features, and of exposure for Poisson and negative
        binomial ones: one for all, or one for each.
    subjects
        A path or frame with one row per subject, which holds further covariates.
    time_origin
        What time counts from: "first_visit", a fixed date or number, or a column. By default
        dates count from each subject's first visit, and other times are left alone.
    date_format
        The `strptime` format of dates written as text, such as "%d/%m/%Y".
    read_options
        How to read a file: `sep`, `decimal`, `thousands`, `encoding`, `sheet`,
        `subjects_sheet`, `skip_rows` and `na_values`.
    transform, limits, volatility
        As in `lamb_long.fit`.
    automatic
        Whether the data may decide scales, tails, limits and volatility that were left open.

    Returns
    -------
    Panel
        The coded measurements, with what was left out, chosen or found doubtful.

    Raises
    ------
    InputError
        If the data or an option cannot be used.

    Examples
    --------
    >>> from lamb_long.datasets import pbc
    >>> len(prepare(pbc(), id="id", time="day", features=["log_bili", "ascites"]).ids)
    260
    """
    id, time, names_from, values_from = (
        None if name is None else str(name) for name in (id, time, names_from, values_from)
    )
    if (names_from is None) != (values_from is None):
        raise InputError("Give both names_from and values_from (--names-from, --values-from).")
    if id is None and (time is not None or names_from is not None):
        raise InputError("Name the column that identifies subjects in id= (--id).")
    if time is None and (time_origin is not None or date_format is not None):
        raise InputError("time_origin and date_format need times. Name their column in time=.")
    adjusted = columns_named(covariates, "covariates")
    roles = {"id": [id], "time": [time], "names_from": [names_from], "values_from": [values_from]}
    sizes = columns_named(trials, "trials") + columns_named(exposure, "exposure")
    names = name_list(features, "features")
    check_roles({**roles, "a covariate": adjusted, "a feature": [] if names_from else names})

    table, subject_table = read_tables(data, subjects, read_options, id, (time, names_from))
    single_visits = time in table and trend == "constant"
    if id is not None and time is not None and names_from is None and not single_visits:
        refuse_one_row_per_subject(table, id, time)
    sources = link(table, subject_table, id)
    if time is None:
        times, clock = _no_times(sources, names_from), Clock()
    else:
        times, clock = choose_clock(sources, time, time_origin, date_format)
    assembly = Assembly(sources, times)
    if names_from is not None and values_from is not None:
        measurements = Measurements(table, names_from, values_from)
        names = measurements.names if features is None else names
        columns = measurements.cells(names)
    else:
        origin = clock.reference if clock.origin == "column" else None
        taken = [name for name in (id, time, origin) if name is not None] + adjusted + sizes
        for name in adjusted:  # A misspelt covariate would otherwise be read as a feature.
            sources.locate(name, "a covariate", EMPTY.rows)[0].column(name, "a covariate")
        if features is None:
            names, unnamed = visit_features(table, taken)
            assembly.excluded += [("column", name, "row numbers") for name in unnamed]
            if time is not None:
                refuse_one_row_per_measurement(sources, times, names)
        columns = visit_cells(table, names)
    asked = requests(
        names,
        families=families,
        trend=trend,
        covariates=covariates,
        trials=trials,
        exposure=exposure,
        timed=time is not None,
    )
    asked = add_treatments(asked, transform, limits, volatility, automatic, time is not None)

    kept: dict[str, tuple[str, tuple[str, ...]]] = {}
    series = {}
    for name, cells in columns:
        cells = assembly.usable(cells)
        assert cells.rows is not None
        if not len(cells.rows):
            assembly.excluded.append(("feature", name, "no measurement"))
            continue
        family, levels, asked[name], coded = code_feature(
            assembly, name, cells, asked[name], exposure
        )
        if np.ptp(coded.value / coded.size) < NO_SPREAD:
            assembly.excluded.append(("feature", name, "constant"))
            continue
        kept[name], series[name] = (family, levels), coded
    if not series:
        reasons = listing([f"{name!r}: {reason}" for _, name, reason in assembly.excluded])
        raise InputError(
            f"No feature in {table.source} can be used ({reasons or 'none was found'}). At least "
            "one must have values that differ, on rows with a time."
        )

    scales = dict.fromkeys(kept, Transform())
    parts = [
        name for name in kept if asked[name].transform == "clr" and kept[name][0] in CONTINUOUS
    ]
    unused = isinstance(exposure, str) and all(r.size_column != exposure for r in asked.values())
    if unused and not parts:
        raise InputError(
            f"exposure names {exposure!r}, but no feature uses it: none holds counts, which are "
            "whole numbers from 0 up with no transform. Leave exposure out."
        )
    if parts:
        centred, scale = centre_parts(assembly, {n: series[n] for n in parts}, None, not names_from)
        series, scales = series | centred, scales | dict.fromkeys(parts, scale)
    panel = assembly.panel(list(series.values()))
    schema = replace(
        panel.schema,
        id=id,
        time=time,
        names_from=names_from,
        values_from=values_from,
        clock=clock,
        features=tuple(
            _feature(panel, k, name, *kept[name], asked[name], scales[name])
            for k, name in enumerate(kept)
        ),
    )
    notes = _notes(schema) + (f"The exposure {exposure!r} cancels out of log ratios.",) * unused
    panel = choose(replace(panel, schema=schema, notes=panel.notes + notes), asked)
    return replace(panel, cautions=panel.cautions + cautions(panel, asked))


def prepare_new(
    schema: Schema,
    data: Any,
    *,
    subjects: Any = None,
    read_options: Mapping[str, Any] | None = None,
) -> Panel:
    """Code new subjects with the levels, scales and trends of an earlier data set.

    Parameters
    ----------
    schema
        The schema of the earlier data.
    data
        A path or frame in the same layout. One subject, one visit or some features are enough.
    subjects, read_options
        As in `prepare`.

    Returns
    -------
    Panel
        With the whole of `schema`, even where a feature has no measurement. A feature becomes
        censored if only the new data have bounds.
    """
    keys = schema.time, schema.names_from
    table, subject_table = read_tables(data, subjects, read_options, schema.id, keys)
    sources = link(table, subject_table, schema.id)
    if schema.time is None:
        times = _no_times(sources, schema.names_from)
    else:
        times = apply_clock(sources, schema.time, schema.clock)
    assembly = Assembly(sources, times)
    features = {feature.name: feature for feature in schema.features}
    if schema.names_from is not None and schema.values_from is not None:
        measurements = Measurements(table, schema.names_from, schema.values_from)
        offered, known = set(measurements.names), set(map(tidy, features))
        names = [name for name in features if tidy(name) in offered]
        unknown = [name for name in measurements.names if name not in known]
        assembly.excluded += [("feature", name, "not in the fit") for name in unknown]
        columns = measurements.cells(names)
    else:
        names = [name for name in features if name in table]
        columns = visit_cells(table, names)
    if not names:
        raise InputError(
            f"None of the fit's features ({quoted(features)}) is in {table.source}. Use the same "
            "names and layout as in the fit."
        )
    series = dict.fromkeys(features, EMPTY)
    for name, cells in columns:
        cells, feature = assembly.usable(cells), features[name]
        assert cells.rows is not None
        if len(cells.rows):
            cells, side = read_sides(cells, feature.family)
            assert cells.rows is not None
            series[name] = Series(
                cells.rows,
                code_values(cells, feature.family, feature.levels),
                assembly.sizes(feature.size_column, cells, feature.family),
                side,
                [item.name for item in schema.covariates if item.terms[0] in feature.terms],
            )
    parts = {n: series[n] for n, feature in features.items() if feature.transform.kind == "clr"}
    if any(len(part.rows) for part in parts.values()):
        scale = features[next(iter(parts))].transform
        series |= centre_parts(assembly, parts, scale, not schema.names_from)[0]
    panel = censor(assembly.panel(list(series.values()), schema), schema.features)
    notes = describe_clock(schema.time, schema.clock) if schema.time else []
    if absent := [name for name, item in series.items() if item is EMPTY]:
        notes.append(f"The new data have no measurement of {quoted(absent)}.")
    return replace(panel, notes=panel.notes + tuple(notes))


def _no_times(sources: Sources, names_from: str | None) -> Float[np.ndarray, " rows"]:
    subject = sources.subject
    repeated = (np.bincount(subject + 1)[subject + 1] > 1) & (subject >= 0)
    if names_from is None and repeated.any():
        raise InputError(
            f"Without times each subject has one row, but ids repeat in "
            f"{sources.table.where(np.flatnonzero(repeated))}. Name the time column in time=, "
            "or keep one row for each subject."
        )
    return np.zeros(len(subject))


def _feature(
    panel: Panel,
    index: int,
    name: str,
    family: str,
    levels: tuple[str, ...],
    request: Request,
    transform: Transform,
) -> Feature:
    """A feature whose centre and scale are yet to be chosen."""
    rows, schema = panel.rows(index), panel.schema
    trend = build_trend(request.trend, panel.time[rows], name)
    terms = tuple(t for c in schema.covariates if c.name in request.covariates for t in c.terms)
    if terms:
        order = [term.name for term in schema.baseline + schema.varying]
        design = np.hstack([panel.baseline[panel.subject[rows]], panel.varying[rows]])
        used = design[:, [order.index(term) for term in terms]]
        check_rank(name, trend.basis(panel.time[rows]), used, terms)
    return Feature(name, family, levels, 0.0, 1.0, trend, terms, request.size_column, transform)


def _notes(schema: Schema) -> tuple[str, ...]:
    notes = describe_clock(schema.time, schema.clock) if schema.time else []
    codings: dict[tuple[str, ...], list[str]] = {}
    for feature in schema.features:
        if feature.family == "bernoulli" and feature.levels != ("0", "1"):
            codings.setdefault(feature.levels, []).append(feature.name)
    for (zero, one), names in codings.items():
        notes.append(f"In {quoted(names, 10)}, {one!r} is taken as 1 and {zero!r} as 0.")
    for covariate in schema.covariates:
        if covariate.levels:
            notes.append(
                f"Covariate {covariate.name!r} has the levels {quoted(covariate.levels, 10)}; "
                "the first is the reference."
            )
        if covariate.varying:
            notes.append(f"Covariate {covariate.name!r} changes within subjects.")
    return tuple(notes)
