"""Tell several assays from one table, and hand each assay its own part of the options."""

from collections.abc import Collection, Mapping
from copy import copy
from typing import Any

from ..errors import InputError
from .messages.phrases import quoted, suggestion
from .panel.schema import SEPARATOR
from .reading.multimodal import is_multimodal, read_modalities

#: Dicts whose keys are columns or words, and so may serve every assay.
_BY_COLUMN = ("where", "levels", "visit_times", "read_options")
_BY_FEATURE = (
    *("covariates", "families", "trend", "trials", "exposure"),
    *("transform", "limits", "censored"),
)
_OF_FEATURES = ("features", "ignore", "volatility")


def as_assays(data: Any) -> dict[str, Any] | None:
    """The tables of a dict or a MuData by name; None for one table."""
    if is_multimodal(data):
        data = read_modalities(data)
    if not isinstance(data, Mapping):
        return None
    if not data:
        raise InputError("There is no assay in the data. Give a dict such as {'rna': counts}.")
    for name in data:
        if not isinstance(name, str) or not name.strip() or set(name) & {SEPARATOR, "=", ","}:
            raise InputError(
                f"An assay cannot be called {name!r}. Name it with text that has no colon, comma "
                "or equals sign."
            )
    return dict(data)


def own_options(options: Mapping[str, Any], assay: str, assays: Collection[str]) -> dict[str, Any]:
    """The options as they apply to one assay. Those that pass it over are left out."""
    found = {}
    for option, value in options.items():
        if isinstance(value, Mapping):
            value = _own_entry(option, value, assay, assays)
        if isinstance(value, Mapping):
            value = _own_keys(value, assay, assays)
        elif option in _OF_FEATURES and isinstance(value, Collection):
            value = _own_names(value, assay, assays)
        if value is not None:
            found[option] = value
    return found


def _owner(name: Any, assays: Collection[str]) -> str | None:
    """The assay of a name such as "rna:IL6"."""
    assay, separator, _ = str(name).partition(SEPARATOR)
    return assay if separator and assay in assays else None


def _own_entry(option: str, given: Mapping, assay: str, assays: Collection[str]) -> Any:
    """The assay's entry in a dict, with those that are for no whole assay."""
    rest = {key: value for key, value in given.items() if key not in assays}
    for key in () if option in _BY_COLUMN else rest:
        if option not in _BY_FEATURE or not _owner(key, assays):
            feature = f" Name a feature with its assay, as in {f'{assay}{SEPARATOR}{key}'!r}."
            raise InputError(
                f"{option} names {key!r}, which is not an assay. {suggestion(str(key), assays)}"
                + feature * (option in _BY_FEATURE)
            )
    if len(rest) == len(given):
        return given
    rest = {key: value for key, value in rest.items() if _owner(key, assays) in (assay, None)}
    if not rest or (own := given.get(assay)) is None:
        return rest or given.get(assay)
    if not isinstance(own, Mapping):
        raise InputError(
            f"{option} is given both for all of assay {assay!r} and for {quoted(rest)}. Give it "
            "for the assay, or for its features."
        )
    return rest | dict(own)


def _own_keys(given: Mapping, assay: str, assays: Collection[str]) -> Any:
    own: Any = copy(given) if hasattr(given, "shared") else {}  # Typed covariates hold more.
    own.clear()
    for key, value in given.items():
        if (owner := _owner(key, assays)) in (assay, None):
            own[key.partition(SEPARATOR)[2] if owner else key] = value
    return own if own or not given or hasattr(given, "shared") else None


def _own_names(given: Collection, assay: str, assays: Collection[str]) -> Any:
    names = [given] if isinstance(given, str) else list(given)
    if not any(_owner(name, assays) for name in names):
        return given
    return list(_own_keys(dict.fromkeys(names), assay, assays) or ()) or None
