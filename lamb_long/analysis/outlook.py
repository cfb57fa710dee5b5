"""One subject's values, forecasts and risks, as its plot shows them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data import Panel
from ..data.messages.phrases import quoted
from ..errors import InputError
from .appointments import Appointments, find_subjects
from .findings import Findings
from .forecasts import check_timed, tabulate
from .histories import read_histories
from .risks import check_time, check_window, risks, until

N_TIMES = 60


class Outlook(NamedTuple):
    """The panel has all the subject's measurements. The rest uses those up to the landmark."""

    panel: Panel
    landmark: float
    forecasts: pd.DataFrame
    horizons: Float[np.ndarray, " T"]
    #: None without an event.
    risks: Float[np.ndarray, "3 C T"] | None
    cautions: list[str]


def outlook(
    fit: Findings,
    id: Any,
    data: Any,
    options: Mapping[str, Any],
    landmark: float | None,
    horizon: float | None,
    chosen: list[int],
    interval: float,
) -> Outlook:
    """A joint fit's forecasts stop with the measurements, which follow-up may far outlast."""
    fitted, schema = fit.panel, fit.panel.schema
    check_timed(schema)
    everyone, cautions = read_histories(fitted, data, options)
    if pd.api.types.is_list_like(id) or (place := find_subjects(everyone, [id]))[0] < 0:
        raise InputError(
            f"There is no subject {id!r:.60} in the {'fit' if data is None else 'data'}. Give one "
            f"id, such as {quoted(everyone.ids, 3)}."
        )
    panel, end = everyone.take(place), max(fitted.time.max(), everyone.time.max())
    start = panel.time.max() if landmark is None else check_time("landmark", landmark, schema)
    if start < panel.time.min():
        raise InputError(
            f"Subject {id!r} is first measured at {panel.time.min():g}, after the landmark "
            f"({start:g}). Give a later one."
        )
    horizons, chances = np.empty(0), None
    if schema.event is not None:
        *_, last = check_window(
            schema, start, schema.event.knots[-1] if horizon is None else horizon
        )
        horizons, end = np.linspace(start, last, N_TIMES), min(end, last)
        found = risks(fit.clustering, panel, start, horizons, interval)
        chances, cautions = found.summary[:, 0], [*cautions, *found.cautions]
    elif horizon is not None:
        end = check_time("horizon", horizon, schema)
    times = np.linspace(panel.time.min(), max(end, start), N_TIMES)
    visits = Appointments.of(until(panel, schema, start), np.union1d(times, start))
    table, doubts = tabulate(fit.clustering, visits, chosen, interval)
    return Outlook(panel, start, table, horizons, chances, cautions + doubts * (chances is None))
