"""From one table, or from several assays that are each read as one table is, to a panel."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .assay_options import as_assays, own_options
from .features.cautions import similar_ids
from .layouts.sources import Common
from .layouts.times import FIRST_VISIT
from .messages.phrases import counted, listing, quoted, suggestion
from .messages.remedies import for_assay
from .new_subjects import code_new_table
from .options import DataOptions
from .outcomes.pieces import settle
from .outcomes.request import EventRequest
from .panel.arrays import Panel
from .panel.merging import merge
from .panel.schema import Schema, qualified
from .preparation import code_table

#: Options, and a word by which errors speak of them.
_SELDOM_SHARED = {"exposure": "exposure", "trials": "trials", "covariates": "a covariate"}
_SELDOM_SHARED |= {"ignore": "(--ignore) names", "where": "to select rows by"}


def prepare(data: Any, *, automatic: bool = True, **options: Any) -> Panel:
    """`build_panel`, with the `DataOptions` as keywords.

    Examples
    --------
    >>> from lamb_long.datasets import pbc
    >>> len(prepare(pbc(), id="id", time="day", features=["log_bili", "ascites"]).ids)
    260
    """
    return build_panel(data, DataOptions(**options), automatic)


def build_panel(
    data: Any,
    options: DataOptions,
    automatic: bool = True,
    log_ratios: bool = True,
    begun_with: Mapping[str, str] | None = None,
) -> Panel:
    """Read, check and code a table or several assays. The arguments are those of `code_table`."""
    options = replace(options, event=EventRequest.parse(options.event))
    if (tables := as_assays(data)) is None:
        panel = code_table(data, options, automatic, log_ratios, begun_with)
    else:
        panel = _code_assays(tables, options, automatic, log_ratios, begun_with)
    return settle(panel, options.event) if options.event else panel


def _code_assays(
    tables: Mapping[str, Any],
    options: DataOptions,
    automatic: bool,
    log_ratios: bool,
    begun_with: Mapping[str, str] | None,
) -> Panel:
    given = {each.name: getattr(options, each.name) for each in fields(options)}
    own = {name: own_options(given, name, tables) for name in tables}

    def code(name: str, common: Common) -> Panel:
        for key in ("id", "time"):
            if isinstance(given[key], Mapping) and name not in given[key]:
                raise InputError(f"{key} (--{key}) is given for other assays, but not for this.")
        prefix, scales = qualified(name, ""), None
        if begun_with is not None:
            pairs = begun_with.items()
            scales = {n.removeprefix(prefix): kind for n, kind in pairs if n.startswith(prefix)}
        asked = replace(DataOptions(id=None, time=None), **own[name])
        return code_table(tables[name], asked, automatic, log_ratios, scales, common)

    panels = _code_each(code, own)
    _refuse_row_numbers(panels)
    whole = merge(panels)
    _refuse_strangers(whole, panels)
    notes = [
        f"Assay {name!r} has {counted(len(panel.schema.features), 'feature')} of "
        f"{counted(len(panel.ids), 'subject')}."
        for name, panel in panels.items()
    ]
    cautions = dict.fromkeys((*whole.cautions, *similar_ids(whole.ids), *_doubt_clocks(panels)))
    return replace(whole, notes=(*notes, *whole.notes), cautions=(*cautions,)).with_ranges()


def prepare_new(schema: Schema, data: Any, subjects: Any = None, **options: Any) -> Panel:
    """Code new subjects as a fit's own were. The options are those of `code_new_table`."""
    tables, assays = as_assays(data), [assay.name for assay in schema.assays]
    options["subjects"] = subjects
    if tables is None and not assays:
        return code_new_table(schema, data, **options)
    if not assays:
        raise InputError("The fit was made from one table, so give one table, and not assays.")
    if tables is None:
        raise InputError(
            f"The fit has the assays {quoted(assays, 20)}. Give each table with its name, as in "
            f"{{{assays[0]!r}: table}} ({assays[0]}=FILE)."
        )
    for name in (name for name in tables if name not in assays):
        raise InputError(f"The fit has no assay {name!r}. {suggestion(name, assays)}")
    own = {name: own_options(options, name, assays) for name in assays if name in tables}

    def code(name: str, common: Common) -> Panel:
        return code_new_table(schema.of_assay(name), tables[name], common=common, **own[name])

    panels = _code_each(code, own)
    _refuse_row_numbers(panels)
    whole, absent = merge(panels, schema), [name for name in assays if name not in tables]
    caution = f"The new data lack the assay {quoted(absent)}. The results rest on the others."
    return replace(whole, cautions=whole.cautions + (caution,) * bool(absent))


def _code_each(
    code: Callable[[str, Common], Panel], options: Mapping[str, Mapping[str, Any]]
) -> dict[str, Panel]:
    """Code each assay, and again if a later one has some subject's first visit."""
    common = Common()

    def named(name: str) -> Panel:
        try:
            with for_assay(name):
                return code(name, common)
        except InputError as error:
            text = f"In assay {name!r}: {error}{_doubt_sharing(str(error), options)}"
            raise type(error)(text) from error.__cause__

    firsts = {name: (named(name), dict(common.first_visits)) for name in options}
    panels = {}
    for name, (panel, visits) in firsts.items():
        moved = not visits.items() <= common.first_visits.items()
        panels[name] = named(name) if moved and panel.schema.clock.origin == FIRST_VISIT else panel
    sheets = {name: own.get("samples") for name, own in options.items()}
    for name, sheet in sheets.items():
        if sum(_same_sheet(sheet, other) for other in sheets.values()) > 1:
            panels[name] = _without_others_samples(panels[name], common.samples)
    return panels


def _doubt_sharing(error: str, options: Mapping[str, Mapping[str, Any]]) -> str:
    """A sentence if an error is about an option that every assay has, and that few may suit."""
    for key, word in _SELDOM_SHARED.items():
        if word in error and len(options) > 1 and all(key in own for own in options.values()):
            return (
                f" To give {key} to some assays only, write {key}={{NAME: ...}} (--{key} NAME=...)."
            )
    return ""


def _same_sheet(one: Any, other: Any) -> bool:
    if isinstance(one, str | Path) and isinstance(other, str | Path):
        return Path(one) == Path(other)
    return one is not None and one is other


def _without_others_samples(panel: Panel, used: Collection[str]) -> Panel:
    """A sample of a shared sheet is not left out if any assay has it."""
    table = panel.excluded
    elsewhere = (table["kind"] == "sample") & table["reason"].str.startswith("not in ")
    elsewhere &= table["name"].isin(used)
    names = table["name"][elsewhere]
    note = f"It lacks {counted(len(names), 'sample')} that other assays have: {quoted(names)}."
    return replace(panel, excluded=table[~elsewhere], notes=panel.notes + (note,) * any(elsewhere))


def _refuse_row_numbers(panels: Mapping[str, Panel]) -> None:
    """Rows that have only numbers can be matched only if the assays have the same."""
    ids = [panel.ids for panel in panels.values()]
    for (name, panel), own in zip(panels.items(), ids, strict=True):
        unnamed = panel.schema.id is None and own.name is None and own.dtype.kind == "i"
        if unnamed and (np.diff(own) == 1).all() and own[0] <= 2 and not all(map(own.equals, ids)):
            raise InputError(
                f"The rows of assay {name!r} have only numbers, and the assays have different "
                "rows, so they cannot be matched. Name the column of subjects in id=."
            )


def _refuse_strangers(whole: Panel, panels: Mapping[str, Panel]) -> None:
    has = whole.coverage()
    for name, own in zip(panels, has, strict=True):
        if len(panels) > 1 and has.sum(0)[own].max() == 1:
            raise InputError(
                f"No subject of assay {name!r} ({quoted(panels[name].ids, 3)}) is in another "
                f"({quoted(whole.ids[~own], 3)}). Write the ids in the same way in all assays."
            )


def _doubt_clocks(panels: Mapping[str, Panel]) -> list[str]:
    """A caution if times are known to be in different units. Dates and durations are in days."""
    units = pd.Series(
        {
            name: panel.schema.layout.visit_unit if panel.schema.clock.kind == "number" else "day"
            for name, panel in panels.items()
        }
    ).dropna()
    told = listing([f"{name!r} by the {unit}" for name, unit in units.items()])
    return [
        f"The assays count time in different units ({told}). The clusters do not depend on that, "
        "but each feature's trajectory is in its own assay's unit."
    ] * (units.nunique() > 1)
