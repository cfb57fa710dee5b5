"""Decide each continuous feature's limits, scale, volatility and tails, and say what was done."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...families import GAUSSIAN, STUDENT_T
from ..messages.phrases import listing, quoted
from ..panel.arrays import Panel
from ..panel.scales import SCALE_NAMES, Transform
from ..panel.schema import Feature, Limits
from . import symptoms, transforms
from .cautions import missing_codes
from .requests import Request
from .residuals import within_subjects

#: The evidence about a feature comes from evenly spaced subjects with about this many values.
MOST_VALUES = 30_000
#: The share of the features found volatile that may be so by chance (Benjamini and Hochberg).
FALSE_VOLATILITY = 0.01
#: So few detected values that span this factor need a logarithm, whatever other features have.
RARE_SHARE, WIDE_RATIO = 0.25, 10.0
#: So few different values, if they repeat, are the steps of a score and no amounts.
MOST_STEPS = 30


class _Exact(NamedTuple):
    """The measurements of one feature that are not censored."""

    value: Float[np.ndarray, " n"]
    size: Float[np.ndarray, " n"]
    time: Float[np.ndarray, " n"]
    design: tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n b"], Float[np.ndarray, "n v"]]


def _renumbered(subject: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Subjects that are in order, numbered from 0 with no gaps."""
    number = np.zeros(len(subject), int)
    np.cumsum(subject[1:] > subject[:-1], out=number[1:])
    return number


def _exact(panel: Panel, index: int, off_floor: bool = False) -> _Exact:
    rows = panel.rows(index)
    censored = panel.side[rows] != 0
    subject = panel.subject[rows]
    if off_floor and censored.any():  # Leave out all of a subject's values if any is at the floor.
        censored |= np.isin(subject, subject[panel.side[rows] < 0])
    if len(subject) > MOST_VALUES:
        censored |= _renumbered(subject) % -(-len(subject) // MOST_VALUES) > 0
    kept = rows.start + np.flatnonzero(~censored)
    basis = panel.schema.features[index].trend.basis(panel.time[kept])
    design = (_renumbered(panel.subject[kept]), basis, panel.varying[kept])
    return _Exact(panel.value[kept], panel.size[kept], panel.time[kept], design)


def censor(panel: Panel, features: Sequence[Feature]) -> Panel:
    """Give the panel these features, and mark the values at or beyond their limits."""
    side, features = panel.side.copy(), list(features)
    for index, feature in enumerate(features):
        rows = panel.rows(index)
        for limit, sign in zip(feature.limits, (-1, 1), strict=True):
            if limit is not None:
                side[rows][(side[rows] == 0) & (sign * panel.value[rows] >= sign * limit)] = sign
        features[index] = replace(feature, censored=feature.censored or bool(side[rows].any()))
    return replace(panel, side=side, schema=replace(panel.schema, features=tuple(features)))


def _limits(panel: Panel, index: int, request: Request) -> Limits:
    if request.limits != "auto":
        return request.limits
    rows = panel.rows(index)
    value, side, found = panel.value[rows], panel.side[rows], []
    if side.all():
        return None, None
    for sign in (-1, 1):
        turned = -sign * value[side == 0]
        stated = (side == sign).any() or -sign * turned.min() in missing_codes(value)
        limit = None if stated else symptoms.find_floor(turned)
        found.append(None if limit is None else -sign * limit + 0.0)
    return found[0], found[1]


def _transform(panel: Panel, index: int, request: Request) -> Transform | transforms.Skewed:
    feature, value = panel.schema.features[index], panel.recorded(index)
    if request.transform == "clr":
        return feature.transform
    if request.transform in ("none", "sqrt"):
        return Transform(request.transform)
    if request.transform == "log":
        return Transform.log_of(value)
    # Near a floor, the values that are left have too little noise, as if they needed a logarithm.
    exact, side = _exact(panel, index, off_floor=True), panel.side[panel.rows(index)]
    if not (within := within_subjects(*exact.design)):
        exact = _exact(panel, index)
    if len(np.unique(exact.value)) < 5:
        return Transform()
    # Bounds are thinned as far as the exact values were.
    censored = np.flatnonzero(side)[:: round((side == 0).sum() / len(exact.value))]
    known = exact.value, exact.time, exact.design[1], within, value[censored], side[censored]
    return transforms.by_noise(*known, Transform.log_of(value))


def _presumed_logs(
    panel: Panel, features: Sequence[Feature], open_: Mapping[int, Request]
) -> dict[int, Transform]:
    """Logarithms for features that are mostly below a limit, and so cannot show their own scale.

    Unlogged, their unseen values would lie far below zero. The evidence is the span of the few
    that were detected, or the scale of the features that are usually detected.
    """
    chosen = [k for k, request in open_.items() if request.transform == "auto"]
    seldom = {k: (panel.side[panel.rows(k)] < 0).mean() > 0.5 for k in chosen}
    peers = [features[k].transform.kind == "log" for k in chosen if not seldom[k]]
    usual, found = 2 * sum(peers) > len(peers), {}
    for k in chosen:
        if not (seldom[k] and open_[k].presumes and features[k].transform.kind == "none"):
            continue
        value, side = panel.recorded(k), panel.side[panel.rows(k)]
        exact = value[side == 0]
        is_score = len(np.unique(exact)) <= min(len(exact) / 2, MOST_STEPS)
        wide = len(exact) < RARE_SHARE * len(value) and exact.max() >= WIDE_RATIO * exact.min()
        if value.min() > 0 and not is_score and (usual or wide):
            found[k] = Transform.log_of(value)
    return found


def _modelled(feature: Feature, exact: _Exact) -> Float[np.ndarray, " n"]:
    return feature.transform(exact.value) - np.log(exact.size)


def _discoveries(p_values: Float[np.ndarray, " m"]) -> float:
    """The largest p-value that counts."""
    ordered = np.sort(p_values)
    passed = ordered <= FALSE_VOLATILITY * np.arange(1, len(ordered) + 1) / max(len(ordered), 1)
    return float(ordered[passed].max(initial=-1))


def choose(panel: Panel, asked: Mapping[str, Request]) -> Panel:
    """Settle what the user left open about each continuous feature, and standardise it."""
    features = list(panel.schema.features)
    open_ = {k: asked[f.name] for k, f in enumerate(features) if f.entry.continuous}
    for k, request in open_.items():
        features[k] = replace(features[k], limits=_limits(panel, k, request))
    panel = censor(panel, features)
    features, p_values, skewed = list(panel.schema.features), {}, {}
    for k, request in open_.items():
        if panel.side[panel.rows(k)].all():
            raise InputError(
                f"Every value of {features[k].name!r} is at or beyond its limits. Correct limits= "
                "(--limits), or leave the feature out."
            )
        if isinstance(found := _transform(panel, k, request), transforms.Skewed):
            skewed[k] = found
        else:
            features[k] = replace(features[k], transform=found)
    for k, transform in transforms.by_shape(skewed).items():
        features[k] = replace(features[k], transform=transform)
    presumed = _presumed_logs(panel, features, open_)
    for k, request in open_.items():
        features[k] = replace(features[k], transform=presumed.get(k, features[k].transform))
        if request.volatility == "auto" and len((exact := _exact(panel, k)).value):
            p_values[k] = symptoms.volatility_p_value(_modelled(features[k], exact), *exact.design)
    largest = _discoveries(np.array(list(p_values.values())))
    for k, request in open_.items():
        volatile = p_values[k] <= largest if k in p_values else request.volatility is True
        features[k] = replace(features[k], volatile=volatile)
        if request.robust and (within := within_subjects(*(exact := _exact(panel, k)).design)):
            heavy = symptoms.has_heavy_tails(_modelled(features[k], exact), within, volatile)
            features[k] = replace(features[k], family=(STUDENT_T if heavy else GAUSSIAN).name)
    panel = replace(panel, schema=replace(panel.schema, features=tuple(features)))
    for k, feature in enumerate(features):
        value, size = panel.modelled(k), panel.size[panel.rows(k)]
        center, scale = feature.entry.standardise(value, size)
        features[k] = replace(feature, center=center, scale=scale)
    schema = replace(panel.schema, features=tuple(features))
    return replace(panel, schema=schema, notes=panel.notes + _notes(panel, asked, presumed))


def _notes(
    panel: Panel, asked: Mapping[str, Request], presumed: Collection[int]
) -> tuple[str, ...]:
    """One line for each kind of choice, with its reason and the way to undo it."""
    found: dict[str, list[str]] = {}
    reason = "which evens out the noise" if panel.schema.time else "which takes out their skew"
    for index, feature in enumerate(panel.schema.features):
        request, lines = asked[feature.name], []
        name = quoted([feature.name])
        if feature.transform.kind != "none":
            line = f"On the {SCALE_NAMES[feature.transform.kind]} scale"
            if index in presumed:
                line += ", as amounts that are seldom detected (to undo: transform='strict')"
            elif request.transform == "auto":
                line += f", {reason} (to undo: transform='none')"
            shift = feature.transform.shift
            lines.append((line, f"{name} (+ {shift:.3g})" if shift else name))
        if feature.entry.residuals and request.robust:
            line = f"Given {feature.entry.residuals} noise for their outliers"
            lines.append((f"{line} (to undo: name the family 'gaussian')", name))
        if feature.volatile:
            line = "Each subject has its own residual sd"
            if request.volatility == "auto":
                line += ", as some vary more than others (to undo: volatility=False)"
            lines.append((line, name))
        if feature.censored:
            piled = request.limits == "auto" and feature.limits != (None, None)
            line = "Censored at a pile-up (to undo: limits='none')" if piled else "Censored"
            if columns := [column for column in feature.limit_columns if column]:
                line += f", according to {quoted(columns)}"
            count = int(np.count_nonzero(panel.side[panel.rows(index)]))
            lines.append(
                (line, f"{name} ({count:,} value{'s' * (count > 1)} {panel.bounds(index)})")
            )
        if feature.size_column and request.family is None:
            lines.append(("Taken as overdispersed counts, since they have an exposure", name))
        for line, item in lines:
            found.setdefault(line, []).append(item)
    return tuple(f"{line}: {listing(items, 10)}." for line, items in found.items())
