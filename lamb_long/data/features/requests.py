"""Check the options that apply to all features or to each one."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np

from ...errors import InputError
from ...families import FAMILIES
from ..messages.phrases import quoted, suggestion
from ..messages.remedies import remedy
from ..panel.scales import TRANSFORMS
from ..panel.schema import LimitColumns, Limits
from ..panel.trends import parse_trend
from ..parsing.values import check_family
from ..table import tidy


class Request(NamedTuple):
    """What the user asked for one feature. "auto" and ``robust`` leave a choice to the data.

    ``insists`` is the option, if any, that was given for this feature by name and so needs it to
    be continuous. ``presumes`` lets "auto" log a feature that is too seldom detected to tell.
    """

    family: str | None
    trend: str
    covariates: list[str]
    size_column: str | None
    transform: str = "none"
    limits: Limits | Literal["auto"] = (None, None)
    volatility: bool | Literal["auto"] = False
    robust: bool = False
    insists: str | None = None
    levels: tuple[str, ...] = ()
    limit_columns: LimitColumns = LimitColumns()
    presumes: bool = True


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


def limit_columns_named(limits: Any, censored: Any) -> list[str]:
    """The columns of limits and of flags that these options name, for any feature."""
    pairs = limits.values() if isinstance(limits, Mapping) else [limits]
    ends = [end for pair in pairs if isinstance(pair, tuple | list) for end in pair]
    return [end for end in ends if isinstance(end, str)] + columns_named(censored, "censored")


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


def _taking(size: str) -> tuple[str, ...]:
    """The families that take trials, or an exposure."""
    return tuple(name for name, entry in FAMILIES.items() if entry.size == size)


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
    found, named = {}, _for_each(families, names, "families")
    with_trials, with_exposure = _taking("trials"), _taking("exposure")
    # An exposure for all features makes counts of them, unless the user has said which are.
    counted = isinstance(exposure, Mapping) or not any(
        check_family(family) in with_exposure for family in named if family is not None
    )
    for name, family, spec, adjusted, n_trials, exposed in zip(
        names,
        named,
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
        if family in with_trials and n_trials is None:
            raise InputError(
                f"Feature {name!r} is {family}, so it needs the number of trials. Name their "
                "column in trials= (--trials)."
            )
        size = None
        for label, option, column, suited in (
            ("trials", trials, n_trials, with_trials),
            ("exposure", exposure, exposed, with_exposure + (None,) * counted),
        ):
            if column is not None and family in suited:
                size = str(column)
            elif column is not None and isinstance(option, Mapping):
                choices = " or ".join(filter(None, suited))
                raise InputError(
                    f"{label} is given for {name!r}, whose family is not {choices}. "
                    f"Set {remedy('families', {name: suited[0]})}."
                )
        adjusted = name_list(adjusted, "covariates")
        found[name] = Request(family, spec if timed else "constant", adjusted, size)
    used = {request.size_column for request in found.values()}
    for label, option in (("trials", trials), ("exposure", exposure)):
        if unused := set(columns_named(option, label)) - used:
            raise InputError(
                f"{label} names {quoted(unused)}, but no feature uses it. Trials go with the "
                f"{' or '.join(with_trials)} family, and exposure with "
                f"{' and '.join(with_exposure)}: set families= (--family)."
            )
    return found


def add_treatments(
    asked: Mapping[str, Request],
    transform: Any,
    limits: Any,
    censored: Any,
    volatility: Any,
    automatic: bool,
    timed: bool,
) -> dict[str, Request]:
    """Resolve the options for continuous features.

    A feature whose family is named, or any without ``automatic``, gets only what is asked for.
    """
    names = list(asked)
    if not (
        isinstance(limits, Mapping)
        or (isinstance(limits, str) and limits in ("auto", "none"))
        or limit_columns_named(limits, None)
    ):
        raise InputError(
            "limits must be 'auto', 'none' or a dict such as {'crp': (0.5, None)}, or a pair of "
            f"columns such as ('lod', None), not {limits!r}."
        )
    flags = censored.values() if isinstance(censored, Mapping) else [censored]
    if not all(flag is None or isinstance(flag, str) for flag in flags):
        raise InputError(
            f"censored must name a column of flags, or one by feature in a dict, not {censored!r}."
        )
    if isinstance(volatility, bool | np.bool_):
        volatility = bool(volatility)
    elif not (isinstance(volatility, str) and volatility == "auto"):
        if not isinstance(volatility, Iterable) or isinstance(volatility, Mapping):
            raise InputError(
                f"volatility must be 'auto', True, False or a list of features, not {volatility!r}."
            )
        volatility = dict.fromkeys(name_list(volatility, "volatility"), True)
    if not timed and volatility and volatility != "auto":
        raise InputError("volatility needs repeated measurements. Name the time column in time=.")
    options = {"transform": transform, "limits": limits, "censored": censored}
    options["volatility"] = volatility
    each = [_for_each(option, names, label) for label, option in options.items()]
    found = {}
    for name, scale, bounds, flag, varies in zip(names, *each, strict=True):
        request = asked[name]
        free = automatic and request.family is None
        by_name = scale is not None and isinstance(transform, Mapping)
        scale = "auto" if scale is None else str(scale).strip().lower()
        if scale not in TRANSFORMS:
            raise InputError(f"There is no transform {scale!r}. {suggestion(scale, TRANSFORMS)}")
        presumes, scale = scale != "strict", "auto" if scale == "strict" else scale
        bounds, columns = _check_limits("auto" if bounds is None else bounds, name)
        columns = columns._replace(flag=flag)
        limited = bounds not in ("auto", (None, None)) or any(columns[:2])
        insists = {
            "transform": by_name and scale not in ("auto", "none"),
            "limits": limited and isinstance(limits, Mapping),
            "censored": flag is not None and isinstance(censored, Mapping),
            "volatility": isinstance(volatility, Mapping) and varies,
        }
        if scale == "clr" and (limited or flag is not None):
            raise InputError(f"Feature {name!r} cannot have both limits and the transform 'clr'.")
        found[name] = request._replace(
            transform="none" if scale == "auto" and not (free or by_name) else scale,
            limits=(None, None) if bounds == "auto" and (scale == "clr" or not free) else bounds,
            volatility=(free and timed and "auto") if varies == "auto" else bool(varies),
            robust=free and timed,
            insists=next((label for label, given in insists.items() if given), None),
            limit_columns=columns,
            presumes=presumes,
        )
        if request.family is not None:
            check_continuous(name, request.family, found[name])
    return found


def check_continuous(name: str, family: str, request: Request) -> None:
    """Refuse an option for continuous features that names another kind."""
    if request.insists and not FAMILIES[family].continuous:
        raise InputError(
            f"{request.insists} names {name!r}, which is {family}, not continuous. Leave it out "
            f"there, or set {remedy('families', {name: 'gaussian'})}."
        )


def _check_limits(value: Any, name: str) -> tuple[Limits | Literal["auto"], LimitColumns]:
    """The ends that are numbers, and those that are columns."""
    if isinstance(value, str) and value in ("auto", "none"):
        return "auto" if value == "auto" else (None, None), LimitColumns()
    ends = list(value) if isinstance(value, tuple | list | np.ndarray) else []
    columns = [end if isinstance(end, str) else None for end in ends]
    ends = [None if column else end for end, column in zip(ends, columns, strict=True)]
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low, high = (
            float(end if end is not None else far)
            for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            numbers = (low if low > -np.inf else None), (high if high < np.inf else None)
            return numbers, LimitColumns(*columns)
    raise InputError(
        f"The limits of {name!r} must be a pair (lower, upper) in that order, with None for no "
        f"limit, such as (0.5, None) or, for a column, ('lod', None); not {value!r}."
    )


def _for_each(option: Any, names: Sequence[str], label: str) -> list[Any]:
    if not isinstance(option, Mapping):
        return [option] * len(names)
    given = {tidy(name): value for name, value in option.items()}
    for name in sorted(given.keys() - set(map(tidy, names))):
        raise InputError(
            f"{label} names {name!r}, which is not a feature. {suggestion(name, names)}"
        )
    return [given.get(tidy(name)) for name in names]
