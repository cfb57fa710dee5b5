"""What each subject's measurements would be at other times, on the scale of the data."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data import Panel, Schema
from ..data.messages.phrases import counted, quoted
from ..data.outcomes.follow_up import last_measured
from ..errors import InputError
from ..posterior.clustering import Clustering
from ..runtime import memory
from .appointments import Appointments
from .backtest import corrections
from .predictive import predict_features
from .snapshots import check_interval
from .trajectories import choose_features, reported_levels


class Answer(NamedTuple):
    """A table, and what deserves a warning."""

    table: pd.DataFrame
    cautions: list[str]


def name_unfamiliar(ids: Sequence[Any], total: int, what: str) -> list[str]:
    """A caution, if there are any."""
    return [
        f"{len(ids):,} of {total:,} subjects resemble no cluster ({quoted(ids)}), so the fit has "
        f"little to base their {what} on."
    ] * bool(ids)


def _doubt_times(fitted: Panel, chosen: list[int], times: Float[np.ndarray, " n"]) -> list[str]:
    spans = {}
    for position in chosen:
        seen = fitted.time[fitted.rows(position)]
        if times.min() < seen.min() or times.max() > seen.max():
            spans[fitted.schema.features[position].name] = seen.min(), seen.max()
    if not spans:
        return []
    name, (first, last) = next(iter(spans.items()))
    outside = times[(times < first) | (times > last)]
    return [
        f"The forecasts go beyond the fitted times of {counted(len(spans), 'feature')} "
        f"({quoted(spans)}): {name!r} was measured from {first:.6g} to {last:.6g}, and is forecast "
        f"at {outside[np.abs(outside - first).argmax()]:.6g}. Their trends are taken to go on, "
        "and the intervals do not allow for a change."
    ]


def check_timed(schema: Schema) -> None:
    """Refuse a fit without times."""
    if schema.time is None:
        raise InputError("This fit is cross-sectional, so it has no times to forecast.")


def tabulate(
    clustering: Clustering, visits: Appointments, chosen: list[int], interval: float
) -> Answer:
    """A row for each subject, feature, time and level."""
    fitted, tails = clustering.posterior.panel, check_interval(interval)
    count = len(visits.time) * sum(len(reported_levels(fitted.schema.features[k])) for k in chosen)
    memory.require(200 * count, "The table of forecasts", "Ask for fewer times or features.")
    parts, strangers = predict_features(clustering, visits, visits.varying(), chosen, tails)
    if (ahead := visits.time > last_measured(visits.panel)[visits.subject]).any():
        for position, correction in corrections(clustering, chosen, tails).items():
            correction.apply(parts[position], ahead)
    table = pd.concat(parts[position].table() for position in chosen).sort_index(kind="stable")
    table.insert(0, "id", visits.panel.ids[table.index])
    if "level" in table:
        table["level"] = table["level"].fillna("")
    cautions = name_unfamiliar(strangers, len(visits.panel.ids), "forecasts")
    return Answer(table.reset_index(drop=True), cautions)


def forecast(
    clustering: Clustering,
    panel: Panel,
    times: Any,
    features: str | Iterable[str] | None,
    interval: float,
) -> Answer:
    """The same for the arguments of ``Fit.forecast``."""
    fitted = clustering.posterior.panel
    check_timed(fitted.schema)
    chosen, visits = choose_features(fitted.schema, features), Appointments.of(panel, times)
    table, cautions = tabulate(clustering, visits, chosen, interval)
    return Answer(table, _doubt_times(fitted, chosen, visits.time) + cautions)
