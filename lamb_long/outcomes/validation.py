"""New subjects in a fit's clusters, with the methods that relate clusters to outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.findings import Findings
from ..analysis.new_classes import classify_new
from ..data import Panel, prepare_new
from ..data.messages.phrases import quoted
from ..data.reading.partitions import is_partitioned
from ..errors import InputError, warn
from ..posterior.assignment import Assigned
from .conclusions import Conclusions
from .inputs import Cohort


def _seen_before(fitted: Panel, new: Panel) -> list[str]:
    """A caution about subjects who have the id and the values of a fitted one."""
    before, now = (np.bincount(p.subject, p.value, len(p.ids)) for p in (fitted, new))
    position = fitted.ids.get_indexer(new.ids)
    if not (same := (position >= 0) & np.isclose(before[position], now, 1e-9, 0)).any():
        return []
    return [
        f"{same.sum():,} of these {len(same):,} subjects were in the fit "
        f"({quoted(new.ids[same])}). Leave them out, if this is to be a validation."
    ]


class NewSubjects(Conclusions):
    """Subjects who were placed in a fit's clusters. Made by ``Fit.apply``.

    Attributes
    ----------
    labels, membership
        Each subject's likeliest cluster, and the probabilities that ``Fit.predict`` gives.
    unfamiliar
        The ids of those who resemble no cluster.
    """

    def __init__(self, fit: Findings, data: Any, options: Mapping[str, Any]) -> None:
        if is_partitioned(data):
            raise InputError(
                "Outcomes need all the new subjects at once. Give them as one file or one pandas "
                "frame, or use predict for their membership alone."
            )
        panel = prepare_new(fit.panel.schema, data, **options)
        chances, unfamiliar, classes = classify_new(fit, panel)
        labels, names = chances.argmax(1), fit.cluster_index
        self._placed = replace(
            Cohort.of(fit), panel=panel, labels=labels, classes=classes, new=True
        )
        self.labels = pd.Series(names.to_numpy()[labels], panel.ids, name="cluster")
        self.membership = pd.DataFrame(chances, panel.ids, names)
        self.unfamiliar = panel.ids[unfamiliar]
        assigned = Assigned(self.membership, list(self.unfamiliar), panel.cautions, panel.excluded)
        warn([*assigned.warnings(), *_seen_before(fit.panel, panel)])

    @property
    def _cohort(self) -> Cohort:
        return self._placed

    def __repr__(self) -> str:
        sizes = np.bincount(self._placed.labels, minlength=len(self._placed.names))
        return (
            f"<NewSubjects: {sizes.sum():,} subjects, cluster sizes {', '.join(map(str, sizes))}>"
        )
