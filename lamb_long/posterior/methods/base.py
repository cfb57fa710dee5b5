"""The questions whose answers depend on how the model was fitted."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ...data import Panel
from ...options import Settings
from ..diagnostics import Diagnostics
from ..draws import Draws
from ..settling import Settling


class Wording(NamedTuple):
    """How summaries and reports speak of a method. A caveat that does not apply is empty."""

    #: For the methods paragraph: how the model was fitted, the estimate, and the checks.
    computation: str
    estimate: str  # It may name the {rule} for the number of clusters.
    checks: str
    #: For the report's section on convergence.
    explanation: str
    runs: str
    how_to_read: str
    trace_caption: str
    #: The remedy for a fit that lacks draws of the random effects.
    no_random_effects: str
    posterior: str = "Posterior"
    caveat: str = ""
    may_miss_a_gap: str = ""
    may_overstate_a_gap: str = ""


class Trace(NamedTuple):
    """One panel of the trace plot. If there is a ``best`` run, the others are measured from it."""

    name: str
    values: Float[np.ndarray, "runs steps"]
    best: int | None = None


class MethodRecord(ABC):
    """What a method leaves besides its draws. Nothing that reads a fit asks which method ran."""

    wording: ClassVar[Wording]
    #: Whether it fits so few components that two of them can show a valley in a flat density.
    overstates_valleys: ClassVar[bool] = False

    def strictness(self, settings: Settings) -> float:
        """How much deeper than usual a valley must be to keep two components apart."""
        return 1.0

    @property
    def slot_probabilities(self) -> Float[np.ndarray, "N H"] | None:
        """What the subjects' components were drawn from, if that is known exactly."""
        return None

    def snapshots_needed(self, most: int) -> int:
        """How many snapshots a prediction should average over."""
        return most

    @abstractmethod
    def point_estimate(self, draws: Draws) -> Int[np.ndarray, " N"]:
        """The clusters to report, from 0."""

    @abstractmethod
    def misfit(self, panel: Panel) -> Float[np.ndarray, " N"]:
        """Each subject's mean of (ε/ω)². It is near 1 if the model fits."""

    @abstractmethod
    def diagnose(self, draws: Draws, settings: Settings, settling: Settling) -> Diagnostics:
        """Whether the computation can be trusted."""

    @abstractmethod
    def describe_run(self, settings: Settings) -> str:
        """A sentence on how much was computed."""

    @abstractmethod
    def describe_convergence(self, settings: Settings, diagnostics: Diagnostics) -> list[str]:
        """How the model was fitted and what the checks found, a statement each."""

    @abstractmethod
    def traces(self, draws: Draws) -> list[Trace]:
        """What to plot to see whether the computation converged."""

    @abstractmethod
    def arviz_groups(self, posterior: xr.Dataset, draws: Draws) -> dict[str, xr.Dataset]:
        """This ``posterior`` group, and those that describe the computation."""
