"""The options that say how to read a data set and how to model its features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .features.requests import columns_named, limit_columns_named, name_list
from .layouts import Roles
from .layouts.gaps import GAP_RULES
from .messages.phrases import suggestion
from .messages.remedies import joined
from .outcomes.request import EventRequest
from .panel.schema import Layout
from .parsing.visit_labels import label_key
from .reading import check_read_options
from .reading.options import as_list
from .table import tidy


class TypedCovariates(dict[str, list[str]]):
    """Covariates by feature from the command line, where "sex=m" may also be a column's name.

    `shared` are those for every feature, and `as_columns` is the same text read as a plain list.
    """

    shared: Sequence[str] = ()
    as_columns: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """The arguments of ``lamb_long.fit`` that decide the panel, as they were given."""

    id: str | Sequence[str] | None
    time: str | None
    features: Sequence[str] | None = None
    ignore: Sequence[str] | None = None
    max_features: int | tuple[int, str] | None = None
    names_from: str | Sequence[str] | None = None
    values_from: str | None = None
    where: Mapping[str, Any] | None = None
    covariates: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    missing_covariates: str = "error"
    families: str | Mapping[str, str] | None = None
    levels: Mapping[str, Sequence[Any]] | None = None
    trend: str | Mapping[str, str] = "linear"
    trials: str | Mapping[str, str] | None = None
    exposure: str | Mapping[str, str] | None = None
    subjects: Any = None
    samples: Any = None
    time_origin: Any = None
    date_format: str | None = None
    visit_times: Mapping[Any, float | None] | None = None
    read_options: Mapping[str, Any] | None = None
    transform: str | Mapping[str, str] = "auto"
    limits: str | Sequence[Any] | Mapping[str, Any] = "auto"
    censored: str | Mapping[str, str] | None = None
    volatility: bool | str | Sequence[str] = "auto"
    event: Any = None

    def roles(self, data: Any) -> Roles:
        """The columns that are named, once it is known that the names go together."""
        # Only in a frame with several rows of headers is a tuple one column's name.
        nested = isinstance(data, pd.DataFrame) and data.columns.nlevels > 1
        id, names_from = (
            _key(name, label, nested)
            for name, label in ((self.id, "id"), (self.names_from, "names_from"))
        )
        time, values_from = (None if n is None else str(n) for n in (self.time, self.values_from))
        if (names_from is None) != (values_from is None):
            raise InputError("Give both names_from and values_from (--names-from, --values-from).")
        if id is None and (time is not None or names_from is not None):
            raise InputError("Name the column that identifies subjects in id= (--id).")
        of_time = self.time_origin, self.date_format, self.visit_times
        if time is None and any(option is not None for option in of_time):
            raise InputError(
                "time_origin, date_format and visit_times need times. Name their column in time=."
            )
        others = columns_named(self.covariates, "covariates")
        if isinstance(self.covariates, TypedCovariates):
            others += [*self.covariates.shared, *self.covariates.as_columns]
        others += columns_named(self.trials, "trials") + columns_named(self.exposure, "exposure")
        others += limit_columns_named(self.limits, self.censored)
        features = None if self.features is None else (*name_list(self.features, "features"),)
        event = EventRequest.parse(self.event)
        return Roles(
            id=id,
            time=time,
            names_from=names_from,
            values_from=values_from,
            features=features,
            numeric=(*others, *(features or ())),
            others=(
                *others,
                *[self.time_origin] * isinstance(self.time_origin, str),
                *(event.names if event else ()),
            ),
            ignored=()
            if self.ignore is None
            else (*dict.fromkeys(map(str, as_list(self.ignore))),),
            single_visits=isinstance(self.trend, str) and self.trend == "constant",
            exposed=self.exposure is not None,
        )

    def layout(self) -> Layout:
        """What a fit keeps in order to read new data alike."""
        layout = Layout(check_read_options(self.read_options))
        return changed_layout(layout, self.where, self.visit_times, self.missing_covariates)

    def orders(self) -> dict[str, tuple[str, ...]]:
        """The levels that were given, by feature or covariate."""
        given = {} if self.levels is None else self.levels
        if not isinstance(given, Mapping) or any(
            isinstance(order, set | frozenset) or len(as_list(order)) < 2
            for order in given.values()
        ):
            raise InputError(
                "levels (--levels) must list two or more levels in order for each name, such as "
                f"{{'pain': ['none', 'mild', 'severe']}}, not {self.levels!r}."
            )
        return {tidy(name): tuple(map(str, order)) for name, order in given.items()}


def changed_layout(layout: Layout, where: Any, visit_times: Any, missing_covariates: Any) -> Layout:
    """Check these options, and apply those that are not None. New visits' times are added."""
    if where is not None:
        if not isinstance(where, Mapping) or not all(as_list(item) for item in where.values()):
            raise InputError(
                f"where must give columns a value or a list of values, such as {{'arm': 'A'}}, "
                f"not {where!r}."
            )
        conditions = [
            (str(name), tuple("" if pd.isna(item) else str(item) for item in as_list(values)))
            for name, values in where.items()
        ]
        layout = replace(layout, where=tuple(conditions))
    if visit_times is not None:
        if not isinstance(visit_times, Mapping) or not all(
            time is None or (isinstance(time, Real) and np.isfinite(float(time)))
            for time in visit_times.values()
        ):
            raise InputError(
                "visit_times must give each label a number, or None to leave it out, such as "
                f"{{'Baseline': 0, 'Week 4': 28}}, not {visit_times!r}."
            )
        pairs = [
            (tidy(k), None if time is None else float(time)) for k, time in visit_times.items()
        ]
        merged = {label_key(pair[0]): pair for pair in (*layout.visit_times, *pairs)}
        layout = replace(layout, visit_times=tuple(merged.values()))
    if missing_covariates is not None:
        if not isinstance(missing_covariates, str) or missing_covariates not in GAP_RULES:
            raise InputError(
                f"missing_covariates (--missing-covariates) cannot be {missing_covariates!r}. "
                + suggestion(str(missing_covariates), GAP_RULES)
            )
        layout = replace(layout, missing_covariates=missing_covariates)
    return layout


def _key(names: Any, option: str, nested: bool) -> str | None:
    """One name for a column or several. `columns_of` tells which it is."""
    if (
        names is None
        or not isinstance(names, list | tuple)
        or (nested and isinstance(names, tuple))
    ):
        return None if names is None else str(names)
    if not (several := name_list(names, option)):
        raise InputError(f"{option} lists no column. Name one or more.")
    return several[0] if len(several) == 1 else joined(several)
