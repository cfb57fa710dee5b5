"""The ways to fit the model, behind one interface."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..data import Panel
from ..options import Settings
from ..posterior.fitted import Posterior
from ..runtime.files import StrPath
from . import footprint
from .mcmc import runs
from .variational import run as variational

Devices = Sequence[Any]


class Run(Protocol):
    """One fit that has begun."""

    def posterior(self) -> Posterior:
        """What it produced once it has run. This raises the error that stopped it, if one did."""


class Method(NamedTuple):
    """What a method must provide. Its posterior carries a ``MethodRecord`` for the analyses."""

    #: The memory that a fit would take.
    need: Callable[[Panel, Settings, Devices], footprint.Need]
    #: Check a fit and set it up, afresh or from its checkpoint.
    begin: Callable[[Panel, Settings, Devices, StrPath | None], Run]
    #: Take fits that ``begin`` made to their ends, with a progress bar or without.
    run: Callable[[Sequence[Any], bool], None]
    #: A posterior with so many more draws.
    extend: Callable[[Posterior, int, Devices, bool], Posterior]
    #: What the user should hear before a fit begins.
    cautions: Callable[[Panel, Settings, Devices], list[str]] = lambda *_: []


#: By ``Settings.method``.
METHODS = {
    "mcmc": Method(footprint.of_chains, runs.SamplerRun, runs.sample, runs.extend, runs.long_wait),
    "variational": Method(
        footprint.of_starts, variational.VariationalRun, variational.approximate, variational.extend
    ),
}
