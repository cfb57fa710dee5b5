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
from .methods.base import MethodRecord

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
    #: The checks that ended the run, so that they are not made twice.
    known_diagnostics: Diagnostics | None = None
    #: The platform and id of the device that sampled, on which predictions run. It is not saved.
    device: tuple[str, int] | None = None

    @property
    def method(self) -> MethodRecord:
        return self.draws.method

    @property
    def n_factors(self) -> int:
        return self.draws.snapshots.sizes["factor"]

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self.known_diagnostics or self.method.diagnose(self.draws, self.settings)

    @cached_property
    def far_values(self) -> pd.DataFrame:
        return far_values(self.panel)
