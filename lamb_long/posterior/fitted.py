"""What fitting produced, as one plain object."""

import platform
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version

import pandas as pd

from .. import __version__
from ..data import Panel
from ..data.features.far_values import far_values
from ..options import Settings
from .diagnostics import Diagnostics
from .draws import Draws
from .evidence import Evidence, Gaps
from .methods.base import MethodRecord
from .settling import Settling

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "xarray", "arviz")


def library_versions() -> dict[str, str]:
    """The versions that a fit made now depends on."""
    own = {"lamb_long": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


@dataclass(frozen=True, eq=False)
class Posterior:
    """The data, the settings and the draws. Every cut of a fit shares one."""

    panel: Panel
    settings: Settings
    draws: Draws
    versions: dict[str, str] = field(default_factory=library_versions)
    #: What a saved fit reported, which it keeps.
    saved_evidence: Evidence | None = None
    #: The platform and id of the device that sampled, on which predictions run. It is not saved.
    device: tuple[str, int] | None = None

    @property
    def method(self) -> MethodRecord:
        return self.draws.method

    @property
    def n_factors(self) -> int:
        return self.draws.snapshots.sizes["factor"]

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.draws, self.method.strictness(self.settings))

    @cached_property
    def settling(self) -> Settling:
        return Settling(self.draws, self.gaps, self.settings.calibrate)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self.method.diagnose(self.draws, self.settings, self.settling)

    @cached_property
    def evidence(self) -> Evidence:
        if self.saved_evidence:
            return self.saved_evidence
        drifting = {"n_clusters", "total_log_likelihood"} & set(self.diagnostics.unmixed)
        return self.gaps.evidence(settled=not (self.diagnostics.problems or drifting))

    @cached_property
    def far_values(self) -> pd.DataFrame:
        return far_values(self.panel)
