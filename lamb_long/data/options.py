"""Check the options that apply to all features or to each one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .families import check_family
from .messages import quoted, suggestion
from .table import tidy
from .trends import parse_trend


class Request(NamedTuple):
    """What the user asked for one feature."""

    family: str | None
    trend: str
    covariates: list[str]
    size_column: str | None


def name_list(names: Any, option: str) -> list[str]:
    """Accept one name or several, each given once."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    found = [str(name) for name in names] if several else [str(names)]
    if isinstance(names, set | frozenset):
        found.sort()
    seen: set[str] = set()
    for name in found:
        if tidy(name) in seen:
            raise InputError(f"{option} lists {name!r} twice. List it once.")
        seen.add(tidy(name))
    return found


def columns_named(option: Any, label: str) -> list[str]:
    """The columns that an option names, for any feature."""
    groups = option.values() if isinstance(option, Mapping) else [option]
    return list(dict.fromkeys(name for group in groups for name in name_list(group, label)))


def check_roles(roles: Mapping[str, Sequence[str | None]]) -> None:
    """Refuse a column that is given two roles."""
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in filter(None, names):
            if seen.setdefault(tidy(name), role) != role:
                raise InputError(
                    f"Column {name!r} is given both as {seen[tidy(name)]} and as {role}. "
                    "Use it for one of them."
                )


def requests(
    names: Sequence[str],
    *,
    families: Any,
    trend: Any,
    covariates: Any,
    trials: Any,
    exposure: Any,
    timed: bool,
) -> dict[str, Request]:
    """Resolve the options for each feature."""
    found = {}
    for name, family, spec, adjusted, n_trials, exposed in zip(
        names,
        _for_each(families, names, "families"),
        _for_each(trend, names, "trend"),
        _for_each(covariates, names, "covariates"),
        _for_each(trials, names, "trials"),
        _for_each(exposure, names, "exposure"),
        strict=True,
    ):
        family = None if family is None else check_family(family)
        spec = "linear" if spec is None else spec
        if parse_trend(spec)[0] not in ("constant", "linear") and not timed:
            raise InputError(f"The trend {spec!r} needs times. Name their column in time=.")
        if family == "binomial" and n_trials is None:
            raise InputError(
                f"Feature {name!r} is binomial, so it needs the number of trials. Name their "
                "column in trials= (--trials)."
            )
        size = None
        for label, option, column, suited in (
            ("trials", trials, n_trials, ("binomial",)),
            ("exposure", exposure, exposed, ("poisson", "negative_binomial")),
        ):
            if column is not None and family in suited:
                size = str(column)
            elif column is not None and isinstance(option, Mapping):
                raise InputError(
                    f"{label} is given for {name!r}, whose family is not {' or '.join(suited)}. "
                    f"Set families={{{name!r}: {suited[0]!r}}} (--family {name}={suited[0]})."
                )
        adjusted = name_list(adjusted, "covariates")
        found[name] = Request(family, spec if timed else "constant", adjusted, size)
    used = {request.size_column for request in found.values()}
    for label, option in (("trials", trials), ("exposure", exposure)):
        if unused := set(columns_named(option, label)) - used:
            raise InputError(
                f"{label} names {quoted(unused)}, but no feature uses it. Trials go with the "
                "binomial family, and exposure with poisson and negative_binomial: set "
                "families= (--family)."
            )
    return found


def _for_each(option: Any, names: Sequence[str], label: str) -> list[Any]:
    if not isinstance(option, Mapping):
        return [option] * len(names)
    given = {tidy(name): value for name, value in option.items()}
    for name in sorted(given.keys() - set(map(tidy, names))):
        raise InputError(
            f"{label} names {name!r}, which is not a feature. {suggestion(name, names)}"
        )
    return [given.get(tidy(name)) for name in names]
