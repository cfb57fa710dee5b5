"""From a user's tables and options to the panel that is fitted."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..families import FAMILIES
from .features.assembly import EMPTY, Assembly, Series
from .features.cautions import cautions
from .features.choices import choose
from .features.coding import code_feature
from .features.compositions import centre_parts, suit_log_ratios
from .features.covariates import check_rank
from .features.limit_columns import read_feature
from .features.ranking import Cap, surplus
from .features.requests import Request, add_treatments, check_roles, columns_named, requests
from .features.totals import summed_counts, use_totals
from .layouts import Roles, arrange, open_tables
from .layouts.features import Measurements, no_feature, visit_cells, visit_features
from .layouts.shapes import refuse_one_row_per_measurement
from .layouts.sources import Common, Sources
from .layouts.times import Times, choose_clock, no_times
from .messages.phrases import listing, quoted, suggestion
from .messages.problems import Problems
from .options import DataOptions, TypedCovariates
from .outcomes.joint import with_fates
from .outcomes.request import EventRequest
from .panel.arrays import Panel
from .panel.scales import Transform
from .panel.schema import TOTAL, Feature, Schema
from .panel.trends import build_trend
from .parsing.cells import NO_SPREAD, Cells
from .table import parts, tidy


def code_table(
    data: Any,
    options: DataOptions,
    automatic: bool = True,
    log_ratios: bool = True,
    begun_with: Mapping[str, str] | None = None,
    common: Common | None = None,
) -> Panel:
    """Read, check and code one table.

    Parameters
    ----------
    data, options
        As in `lamb_long.fit`. With no time the data are cross-sectional, and with no id either
        the ids are the frame's index.
    automatic
        Whether the data may decide scales, tails, limits and volatility that were left open.
    log_ratios
        Whether they may also decide that counts are the parts of a composition.
    begun_with
        The kind of transform of each feature of a checkpoint. Those features stay whatever their
        names suggest, and no others are presumed to need logarithms or log ratios.
    common
        What the table shares with other assays.

    Returns
    -------
    Panel
        The coded measurements, with what was left out, chosen or found doubtful.

    Raises
    ------
    InputError
        If the data or an option cannot be used. One error reports all the bad columns.
    """
    layout, problems = options.layout(), Problems()
    cap = Cap.parse(options.max_features)
    roles = replace(options.roles(data), selecting=tuple(dict(layout.where)))
    tables = open_tables(data, roles, layout.reading, options.subjects, options.samples)
    sources = arrange(*tables, roles, layout).sharing(common)
    covariates, shared = _covariates(options.covariates, sources)
    adjusted = list(dict.fromkeys(shared + columns_named(covariates, "covariates")))
    event = EventRequest.parse(options.event)
    _check_roles(roles, adjusted, event)
    if event and common is not None and not all(name in sources for name in event.names):
        event = None  # Another assay may have it.
    for name in event.names if event else ():
        sources.holder(name, "of the event")
    times = Times(np.zeros(len(sources.table)))
    with problems.noted():
        if roles.time is None:
            times = no_times(sources, roles.names_from is None)
        else:
            times = choose_clock(
                sources, roles.time, layout, options.time_origin, options.date_format
            )
    timed = roles.time is not None and not problems
    for name in adjusted:
        with problems.noted():
            sources.holder(name, "a covariate")
    misspelt = not all(name in sources for name in (*adjusted, *filter(None, [roles.time])))
    if misspelt and roles.features is None:  # The column that was meant would pass for a feature.
        problems.check()
    assembly = Assembly(sources, times.time, layout.missing_covariates)
    by_row = roles.names_from is None
    with problems.noted():
        names, read = _features(assembly, roles, times, timed)
        orders = options.orders()
        asked = _requests(names, options, covariates, shared, orders, automatic)
        for name in names if roles.features is None else ():
            if name not in (begun_with or ()) and (reason := no_feature(name)):
                assembly.leave_out([name], reason)
                del asked[name]
        columns = {}
        for name in list(asked):
            with problems.noted():
                cells, asked[name] = read_feature(assembly, read, name, asked[name])
                columns[name] = assembly.usable(cells)
            if begun_with is not None and begun_with.get(name) != "log":
                asked[name] = asked[name]._replace(presumes=False)
        columns = assembly.complete(columns, {n: asked[n].covariates for n in columns}, None)
        if TOTAL in columns_named(options.exposure, "exposure") and TOTAL not in sources:
            summed = summed_counts(columns, asked, options.exposure)
            columns = use_totals(assembly, columns, summed, by_row)
            layout = replace(layout, summed=tuple(summed))
        kept, series = _code(assembly, columns, asked, options.exposure, problems)
        coded = assembly.covariates(list(series.values()), problems, orders=orders)
    problems.check()
    if not series:
        reasons = listing([f"{name!r}: {reason}" for _, name, reason in assembly.excluded])
        raise InputError(
            f"No feature in {sources.table.source} can be used ({reasons or 'none was found'}). At "
            "least one must have values that differ, on rows with a time."
        )

    scales, exposure = dict.fromkeys(kept, Transform()), options.exposure
    counts = {n: series[n] for n in kept if asked[n].size_column and asked[n].transform == "auto"}
    counts = {n: each for n, each in counts.items() if asked[n].family is None}
    log_ratios = log_ratios if begun_with is None else "clr" in begun_with.values()
    chosen = log_ratios and isinstance(exposure, str) and suit_log_ratios(assembly, counts, by_row)
    for name in counts if chosen else ():
        kept[name] = "gaussian", ()
        asked[name] = asked[name]._replace(transform="clr", limits=(None, None), size_column=None)
    shares = [n for n in kept if asked[n].transform == "clr" and FAMILIES[kept[n][0]].continuous]
    unused = isinstance(exposure, str) and all(r.size_column != exposure for r in asked.values())
    if unused:
        layout = replace(layout, summed=())
    if unused and not shares:
        raise InputError(
            f"exposure names {exposure!r}, but no feature uses it: none holds counts, which are "
            "whole numbers from 0 up with no transform. Leave exposure out."
        )
    if shares:
        centred, scale = centre_parts(assembly, {n: series[n] for n in shares}, None, by_row)
        series, scales = series | centred, scales | dict.fromkeys(shares, scale)
    if cap is not None and (beyond := surplus(series, cap, shares)):
        assembly.leave_out(beyond, cap.reason)
        for name in beyond:
            del series[name], kept[name]
        layout = replace(layout, unmodelled_parts=tuple(n for n in shares if n not in kept))
        coded = assembly.covariates(list(series.values()), problems, orders=orders)
    panel = assembly.panel(list(series.values()), coded)
    features: list[Feature] = []
    for k, name in enumerate(kept):
        with problems.noted():
            features.append(_feature(panel, k, name, *kept[name], asked[name], scales[name]))
        if problems and k == 0:  # What is wrong with the times or a covariate is so for them all.
            break
    problems.check()
    schema = replace(
        panel.schema,
        id=roles.id,
        time=roles.time,
        names_from=roles.names_from,
        values_from=roles.values_from,
        clock=times.clock,
        features=tuple(features),
        layout=replace(layout, visit_unit=times.unit),
    )
    notes = (*panel.notes, *times.notes, *_notes(schema), *(n for c in coded for n in c.notes))
    if layout.summed:
        notes += (f"The exposure is each sample's total of {len(layout.summed):,} counts.",)
    if chosen:
        notes += (
            f"The counts are large parts of {exposure!r}, so they are taken as a composition (to "
            "undo: transform='none').",
        )
    notes += (f"The exposure {exposure!r} cancels out of log ratios.",) * (unused and not chosen)
    panel = replace(panel, schema=schema, notes=notes, cautions=panel.cautions + times.cautions)
    panel = assembly.audited(choose(panel, asked).with_ranges(), roles)
    panel = replace(panel, cautions=panel.cautions + cautions(panel, asked))
    return with_fates(panel, sources, times, event) if event else panel


def _covariates(given: Any, sources: Sources) -> tuple[Any, list[str]]:
    """The option, and any covariates that every feature has besides."""
    if not isinstance(given, TypedCovariates):
        return given, []
    if all(name in sources for name in given.as_columns):
        return given.as_columns, []
    return given, list(given.shared)


def _check_roles(roles: Roles, adjusted: list[str], event: EventRequest | None) -> None:
    check_roles(
        {
            "id": [roles.id],
            "time": [roles.time],
            "names_from": [roles.names_from],
            "values_from": [roles.values_from],
            "a covariate": adjusted,
            "a feature": () if roles.names_from else roles.features or (),
            "the event": [*event.columns.time, event.columns.event] if event else (),
        }
    )


def _features(
    assembly: Assembly, roles: Roles, times: Times, timed: bool
) -> tuple[list[str], Callable[..., Cells]]:
    """The features' names, and a function that reads the cells of each."""
    sources, table = assembly.sources, assembly.sources.table
    ignored, read, offered = set(map(tidy, roles.ignored)), partial(visit_cells, table), table.names
    if roles.names_from is not None and roles.values_from is not None:
        measurements = Measurements(table, roles.names_from, roles.values_from)
        names, offered = measurements.names, offered + measurements.names
    elif roles.features is None:
        taken = [*filter(None, (roles.id, roles.time)), *roles.others, *roles.ignored]
        taken += [*parts(roles.id or ""), *roles.selecting]
        names, unnamed = visit_features(table, taken)
        assembly.excluded += [("column", name, "row names") for name in unnamed]
    for name in sorted(ignored - set(map(tidy, (*offered, *table.spent)))):
        raise InputError(
            f"ignore (--ignore) names {name!r}, which is not a column or a feature. "
            + suggestion(name, offered)
        )
    names = [
        n for n in (names if roles.features is None else roles.features) if tidy(n) not in ignored
    ]
    if roles.names_from is not None:
        return names, measurements.cells
    if roles.features is None and roles.id is not None and timed:
        refuse_one_row_per_measurement(sources, times.time, names, roles.id)
    return names, read


def _requests(
    names: list[str],
    options: DataOptions,
    covariates: Any,
    shared: list[str],
    orders: Mapping[str, tuple[str, ...]],
    automatic: bool,
) -> dict[str, Request]:
    timed = options.time is not None
    asked = requests(
        names,
        families=options.families,
        trend=options.trend,
        covariates=covariates,
        trials=options.trials,
        exposure=options.exposure,
        timed=timed,
    )
    offered = [*names, *shared, *columns_named(covariates, "covariates")]
    for name in sorted(orders.keys() - set(map(tidy, offered))):
        raise InputError(
            f"levels (--levels) names {name!r}, which is not a feature or a covariate. "
            + suggestion(name, offered)
        )
    for name, request in asked.items():
        adjusted = list(dict.fromkeys(shared + request.covariates))
        asked[name] = request._replace(covariates=adjusted, levels=orders.get(tidy(name), ()))
        if asked[name].levels and request.family and not FAMILIES[request.family].has_levels:
            raise InputError(
                f"levels (--levels) names {name!r}, whose family {request.family} has none. "
                "Leave out its levels or its family."
            )
    treatments = options.transform, options.limits, options.censored, options.volatility
    return add_treatments(asked, *treatments, automatic, timed)


def _code(
    assembly: Assembly,
    columns: dict[str, Cells],
    asked: dict[str, Request],
    exposure: Any,
    problems: Problems,
) -> tuple[dict[str, tuple[str, tuple[str, ...]]], dict[str, Series]]:
    """The family and levels of each feature that varies, and its measurements."""
    kept, series = {}, {}
    for name in list(columns):
        cells = columns.pop(name)
        assert cells.rows is not None
        if not len(cells.rows):
            assembly.excluded.append(("feature", name, "no measurement"))
            continue
        # If the feature is refused, its covariates are still checked on its rows.
        series[name] = EMPTY._replace(rows=cells.rows, covariates=asked[name].covariates)
        with problems.noted():
            family, levels, asked[name], series[name] = code_feature(
                assembly, name, cells, asked[name], exposure
            )
            if np.ptp(series[name].value / series[name].size) < NO_SPREAD:
                assembly.excluded.append(("feature", name, "constant"))
                del series[name]
            else:
                kept[name] = family, levels
                if not asked[name].levels:
                    assembly.doubt(cells)
    return kept, series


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
    feature = Feature(name, family, levels, 0.0, 1.0, trend, terms, request.size_column, transform)
    return replace(feature, limit_columns=request.limit_columns)


def _notes(schema: Schema) -> tuple[str, ...]:
    notes = []
    codings: dict[tuple[str, ...], list[str]] = {}
    for feature in schema.features:
        if feature.entry.values == "binary" and feature.levels != ("0", "1"):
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
