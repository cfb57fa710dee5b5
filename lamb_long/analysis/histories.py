"""The measurements that a forecast or a risk starts from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..data import Panel, prepare_new
from ..data.features.cautions import similar_ids
from ..data.messages.phrases import suggestion
from ..data.reading.partitions import is_partitioned
from ..errors import InputError

OPTIONS = ("subjects", "samples", "where", "visit_times", "missing_covariates", "read_options")


def read_histories(fitted: Panel, data: Any, options: Mapping[str, Any]) -> tuple[Panel, list[str]]:
    """The fitted subjects', or those in new data; and the warnings that reading them earns."""
    for name in (name for name in options if name not in OPTIONS):
        raise TypeError(f"There is no option {name!r}. {suggestion(name, OPTIONS)}")
    if data is None:
        for name in (name for name, value in options.items() if value is not None):
            raise InputError(f"{name} says how to read new data. Give the data, or leave it out.")
        return fitted, []
    if is_partitioned(data):
        raise InputError("Forecasts and risks need one table. Give one partition at a time.")
    panel = prepare_new(fitted.schema, data, **options)
    return panel, [*panel.warnings(), *similar_ids(panel.ids)]


def keep_measurements(panel: Panel, kept: Bool[np.ndarray, " n"]) -> Panel:
    """The same subjects, even those who have none left."""
    names = ("subject", "feature", "time", "value", "size", "side", "varying")
    return replace(panel, **{name: getattr(panel, name)[kept] for name in names})
