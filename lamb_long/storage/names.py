"""The names under which the kernels' and the methods' records are saved.

An array is saved under the names that lead to it, such as ``chain.state.effects.0.coefficients``.
Those names never change. To rename a field, turn its entry here from ``"old"`` into ``new="old"``.
A field that an older file lacks is restored as None.
"""

from collections.abc import Iterator, Mapping
from types import NoneType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

Arrays = dict[str, np.ndarray]
Record = TypeVar("Record", bound=tuple)


def _fields(*same: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in same} | renamed


#: By the name of a record's class, the saved name of each field.
SAVED_NAMES = {
    "Effects": _fields(
        "random_effects", "coefficients", "varying_effects", "effect_variance", "parameters"
    ),
    "Mixture": _fields("log_weights", "means", "precisions", "log_determinants"),
    "State": _fields("effects", "factors", "labels", "mixture", "concentration", "shrinkage_rate"),
    # The sampler
    "Curvature": _fields("effects", "cross", "varying"),
    "Tuning": _fields(
        "curvature", "coefficient_step", "effect_step", "variance_step", "parameter_step"
    ),
    "ChainState": _fields("state", "tunings", "key_data", "sweeps_done"),
    "HostMove": _fields("labels", "scale"),
    "ChainEnd": _fields("move", carry="chain"),
    "GroupRecord": _fields(
        "population", "varying_effects", "effect_sd", "parameters", "random_effects"
    ),
    "ChainDraws": _fields(
        "labels", "concentration", "log_likelihood", "acceptance", "groups", "cluster", "stray"
    ),
    "Progress": _fields("move", "records", "snapshots", "unjoined", carry="chain"),
    # The variational method
    "Belief": _fields("effects", "covariance", "information", "scale_information"),
    "Approximation": _fields("beliefs", "moments", "concentration", "shrinkage_rate", "entropy"),
    "Start": _fields("approximation", "trace", "steps", "settled"),
}


def _leaves(part: Any, *path: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(part, tuple):
        fields = getattr(part, "_fields", ())
        for k, child in enumerate(part):
            name = SAVED_NAMES[type(part).__name__][fields[k]] if fields else str(k)
            yield from _leaves(child, *path, name)
    elif part is not None:
        yield ".".join(path), np.asarray(part)


def named(record: tuple) -> Arrays:
    """A record's arrays under their saved names."""
    return dict(_leaves(record))


def restored(kind: type[Record], arrays: Mapping[str, np.ndarray], n_groups: int) -> Record:
    """The inverse of ``named``, for a model with so many groups of features."""

    def build(kind: Any, path: str) -> Any:
        if (array := arrays.get(path[:-1])) is not None:
            return kind(array) if kind in (int, bool) else array
        below = {name.removeprefix(path).split(".")[0] for name in arrays if name.startswith(path)}
        if get_origin(kind) is tuple:
            item = get_args(kind)[0]
            # Where groups may have None, the names do not tell how many there are.
            count = n_groups if NoneType in get_args(item) else len(below)
            return tuple(build(item, f"{path}{k}.") for k in range(count))
        if not below:
            return None
        kind = next((each for each in get_args(kind) if each is not NoneType), kind)
        names, hints = SAVED_NAMES[kind.__name__], get_type_hints(kind)
        return kind._make(build(hints[field], f"{path}{names[field]}.") for field in kind._fields)

    return build(kind, "")
