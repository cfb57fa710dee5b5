"""The options of a run, checked once."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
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

#: Takes a setting's name and what was given. Returns the value to keep, or raises ``InputError``.
Check = Callable[[str, Any], Any]


def setting(check: Check, *, default: Any = None, before: Any = MISSING) -> Any:
    """Declare a field of ``Settings``.

    Parameters
    ----------
    default
        What None stands for: a value, or a function of all the options as they were given.
    before
        The value that saved fits and checkpoints from before this setting existed stand for. Such
        a checkpoint goes on under it, if the call leaves the argument at the default of ``fit``.
    """
    return field(metadata={"check": check, "default": default, "before": before})


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _whole(least: int, most: int | None = None) -> Check:
    def check(name: str, value: Any) -> int:
        if not _is_whole(value) or value < least or (most is not None and value > most):
            span = f"of {least} or more" if most is None else f"from {least} to {most}"
            raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
        return int(value)

    return check


def _one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            allowed = " or ".join(f'"{choice}"' for choice in choices)
            raise InputError(f"{name} must be {allowed}, not {value!r}.")
        return value

    return check


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _n_factors(name: str, value: Any) -> int | float | str:
    if _is_whole(value) and value >= 1:
        return int(value)
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    if value == "auto":
        return "auto"
    raise InputError(
        f'{name} must be "auto", a count, or a share of variance such as 0.95, not {value!r}.'
    )


def _priors(name: str, value: Any) -> Priors:
    if value is None:
        return Priors()
    if isinstance(value, Priors):
        return value
    if value == "paper":
        return Priors.paper()
    if not isinstance(value, Mapping):
        raise InputError(f'{name} must be ll.Priors(...), a dict or "paper", not {value!r}.')
    known = [each.name for each in fields(Priors)]
    if unknown := [key for key in value if key not in known]:
        raise InputError(f"There is no prior named {unknown[0]!r}. Choose from {', '.join(known)}.")
    return Priors(**value)


def _fuses(options: Mapping[str, Any]) -> bool:
    return options["priors"] != "paper" if options.get("fuse") is None else options["fuse"]


def _no_length_given(options: Mapping[str, Any]) -> bool:
    return all(options.get(name) is None for name in LENGTHS)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the data that decides the draws. ``lamb_long.fit`` describes each."""

    priors: Priors = setting(_priors)  # noqa: RUF009
    n_factors: int | float | str = setting(_n_factors)
    max_clusters: int = setting(_whole(2, 255))
    seed: int = setting(_whole(0))
    num_chains: int = setting(_whole(1))
    num_warmup: int = setting(_whole(0), default=lambda _: LENGTHS["num_warmup"])
    num_samples: int = setting(_whole(1), default=lambda _: LENGTHS["num_samples"])
    thin: int = setting(_whole(1), default=lambda _: LENGTHS["thin"])
    keep_random_effects: bool = setting(lambda _, value: bool(value))
    fuse: bool = setting(_flag, default=_fuses, before=False)
    calibrate: bool = setting(_flag, default=_fuses, before=False)
    until: str = setting(_one_of("clusters", "all"), default="clusters", before="all")
    #: The chains go on until they have settled. A finished fit has the lengths that they took.
    run_on: bool = setting(_flag, default=_no_length_given, before=False)
    #: For "variational", ``num_chains`` counts starts, and ``num_samples`` the draws from the best.
    method: str = setting(_one_of("mcmc", "variational"), before="mcmc")

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Settings":
        """Pick the settings out of a user's options, or out of what ``to_dict`` made."""
        if isinstance(options["method"], str) and options["method"] == "variational":
            _refuse_chain_options(options)
            options = {**options, "run_on": False, "num_warmup": 0}
        values = {}
        for each in fields(cls):
            if (value := options.get(each.name)) is None:
                default = each.metadata["default"]
                value = default(options) if callable(default) else default
            values[each.name] = each.metadata["check"](each.name, value)
        if options["priors"] == "paper" and values["n_factors"] == "auto":
            values["n_factors"] = PAPER_VARIANCE_SHARE
        return cls(**values)

    @classmethod
    def before(cls) -> dict[str, Any]:
        """The settings that older files lack, and what those files stand for."""
        values = {each.name: each.metadata["before"] for each in fields(cls)}
        return {name: value for name, value in values.items() if value is not MISSING}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Settings":
        """The settings of a saved fit, from this or any earlier release."""
        return cls.parse(cls.before() | dict(stored))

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
    def sweeps(self) -> int:
        """The length of each chain."""
        return self.num_warmup + self.num_samples * self.thin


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
