"""The options of a run, checked once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError
from .model.priors import Priors

PAPER_VARIANCE_SHARE = 0.95
#: The chains' lengths where they are not given. If none is, this is the first of several tries.
LENGTHS = {"num_warmup": 1000, "num_samples": 1000, "thin": 1}
#: Each further try doubles ``thin``, up to this.
MOST_THIN = 8
#: With one value a cell, residual and random-effect variance are one and the same. This prior
#: holds the residual variance at 1e-4 of the feature's, which leaves the model of Chandra et al.
NO_RESIDUAL = (1e8, 1e4)
METHODS = ("mcmc", "variational")
_RANGES = {
    "max_clusters": (2, 255),
    "seed": (0, None),
    "num_chains": (1, None),
    "num_warmup": (0, None),
    "num_samples": (1, None),
    "thin": (1, None),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the data that decides the draws. ``lamb_long.fit`` describes each."""

    priors: Priors
    n_factors: int | float | str
    max_clusters: int
    seed: int
    num_chains: int
    num_warmup: int
    num_samples: int
    thin: int
    keep_random_effects: bool
    fuse: bool
    #: The chains go on until their diagnostics pass. A finished fit has the lengths that they took.
    run_on: bool
    #: For "variational", ``num_chains`` counts starts, and ``num_samples`` the draws from the best.
    method: str = "mcmc"

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Settings":
        """Pick the settings out of a user's options, or out of what ``to_dict`` made."""
        values: dict[str, Any] = {field.name: options.get(field.name) for field in fields(cls)}
        values["method"] = options.get("method", "mcmc")
        if not isinstance(values["method"], str) or values["method"] not in METHODS:
            raise InputError(f'method must be "mcmc" or "variational", not {values["method"]!r}.')
        if values["method"] == "variational":
            _refuse_chain_options(values)
            values |= {"run_on": False, "num_warmup": 0}
        if values["run_on"] is None:
            values["run_on"] = all(values[name] is None for name in LENGTHS)
        values |= {name: length for name, length in LENGTHS.items() if values[name] is None}
        if values["fuse"] is None:
            values["fuse"] = values["priors"] != "paper"
        if not isinstance(values["fuse"], bool | np.bool_):
            raise InputError(f"fuse must be True or False, not {values['fuse']!r}.")
        values["fuse"] = bool(values["fuse"])
        for name, (least, most) in _RANGES.items():
            value = values[name]
            if not _is_whole(value) or value < least or (most is not None and value > most):
                span = f"of {least} or more" if most is None else f"from {least} to {most}"
                raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
            values[name] = int(value)
        values["n_factors"] = _parse_n_factors(values["n_factors"])
        if values["priors"] == "paper" and values["n_factors"] == "auto":
            values["n_factors"] = PAPER_VARIANCE_SHARE
        values["priors"] = _parse_priors(values["priors"])
        values["keep_random_effects"] = bool(values["keep_random_effects"])
        return cls(**values)

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold."""
        return asdict(self)

    def to_options(self) -> dict[str, Any]:
        """The arguments of ``lamb_long.fit`` that ask for these settings."""
        options = asdict(self)
        return options | dict.fromkeys(LENGTHS) if options.pop("run_on") else options

    def without_residual(self) -> "Settings":
        """The same for cross-sectional data."""
        return replace(self, priors=replace(self.priors, residual_precision=NO_RESIDUAL))

    def at_thin(self, thin: int) -> "Settings":
        """The lengths of a later try. Each discards more, and keeps part of the one before."""
        discarded = LENGTHS["num_warmup"] + LENGTHS["num_samples"] * thin // 4
        return replace(self, num_warmup=discarded, thin=thin)

    @property
    def variational(self) -> bool:
        return self.method == "variational"

    @property
    def sweeps(self) -> int:
        """The length of each chain."""
        return self.num_warmup + self.num_samples * self.thin


def from_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that a fit or checkpoint of format 1 stands for."""
    return {**stored, "fuse": False, "run_on": False}


def _refuse_chain_options(values: Mapping[str, Any]) -> None:
    for name, neutral in {"num_warmup": 0, "thin": 1}.items():
        if values[name] not in (None, neutral):
            raise InputError(
                f'method="variational" runs no chain, so {name} (--{name.replace("_", "-")}) has '
                "no meaning. Leave it out: the fit stops when its bound has settled."
            )
    if values["keep_random_effects"]:
        raise InputError(
            'method="variational" does not draw the random effects. Leave keep_random_effects '
            'out, or use method="mcmc".'
        )


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _parse_n_factors(value: Any) -> int | float | str:
    if _is_whole(value) and value >= 1:
        return int(value)
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    if value == "auto":
        return "auto"
    raise InputError(
        f'n_factors must be "auto", a count, or a share of variance such as 0.95, not {value!r}.'
    )


def _parse_priors(value: Any) -> Priors:
    if value is None:
        return Priors()
    if isinstance(value, Priors):
        return value
    if value == "paper":
        return Priors.paper()
    if not isinstance(value, Mapping):
        raise InputError(f'priors must be ll.Priors(...), a dict or "paper", not {value!r}.')
    known = [field.name for field in fields(Priors)]
    if unknown := [name for name in value if name not in known]:
        raise InputError(f"There is no prior named {unknown[0]!r}. Choose from {', '.join(known)}.")
    return Priors(**value)
