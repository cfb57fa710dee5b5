"""All that the outcome methods know of the subjects, and what they are asked to allow for."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..analysis.classes import Classes
from ..analysis.findings import Findings
from ..data import Panel
from ..data.messages.phrases import suggestion
from ..data.outcomes.request import check_name
from ..errors import InputError

CORRECTIONS = ("factors", "two-step")


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects who have been placed in clusters.

    Attributes
    ----------
    panel
        Their ids and measurements.
    names, labels
        What the clusters are called, and each subject's position among those.
    classes
        The probabilities and the factor scores, with the doubt about them.
    choice
        "cut", "grouping" or "guided", if the clusters are not the model's own.
    new
        Whether the subjects were placed by a fit to others.
    """

    panel: Panel
    names: pd.Index
    labels: Int[np.ndarray, " N"]
    classes: Classes
    choice: str | None = None
    new: bool = False

    @classmethod
    def of(cls, fit: Findings) -> "Cohort":
        choice = fit.clustering.choice
        kind = None if choice is None else choice.kind
        return cls(fit.panel, fit.cluster_index, fit.clustering.labels, fit.classes, kind)


@dataclass(frozen=True)
class Request:
    """The arguments that every regression takes."""

    reference: Hashable | None
    groups: str | None
    weights: str | None
    correction: str

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, CORRECTIONS)
        for option in ("groups", "weights"):
            if (name := getattr(self, option)) is not None:
                check_name(option, name)


def check_choice(option: str, given: object, choices: tuple[str, ...]) -> None:
    """Refuse all but these words."""
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"There is no {option} {given!r}. {suggestion(str(given), choices)}")
