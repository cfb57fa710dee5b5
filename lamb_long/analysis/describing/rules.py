"""A decision tree that is short enough to apply by hand."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ...data import Panel
from ...data.parsing.cells import number_text
from ...posterior.clustering import Labels
from ..display import significant
from .newton import runs

LEAST_LEAVES, N_FOLDS = 4, 5


class ShortRule(NamedTuple):
    """A line for each branch, and the accuracy of such rules on subjects that they did not see."""

    lines: tuple[str, ...]
    accuracy: float


class _Reading(NamedTuple):
    """A number, the code of an ordered level, or whether an unordered one is that with ``code``."""

    name: str
    levels: tuple[str, ...] = ()
    code: int | None = None

    def sides(self, threshold: float) -> tuple[str, str]:
        """What it means to be at most the threshold, and to be above it."""
        if np.isinf(threshold):
            return f"{self.name} is known", f"{self.name} is unknown"
        if self.code is not None:
            level = self.levels[self.code]
            return f"{self.name} is not {level}", f"{self.name} is {level}"
        if self.levels:
            low, high = self.levels[: int(threshold) + 1], self.levels[int(threshold) + 1 :]
            return f"{self.name} is {' or '.join(low)}", f"{self.name} is {' or '.join(high)}"
        return (
            f"{self.name} ≤ {number_text(threshold)}",
            f"{self.name} > {number_text(threshold)}",
        )


def _readings(
    panel: Panel, seen: Bool[np.ndarray, " n"]
) -> Iterator[tuple[_Reading, Float[np.ndarray, " N"]]]:
    """Each feature's latest value, and its change since the first, where subjects have those."""
    for position, feature in enumerate(panel.schema.features):
        rows, name = panel.rows(position), feature.name
        if not (kept := seen[rows]).any():
            continue
        subject, value = panel.subject[rows][kept], panel.recorded(position)[kept]
        if feature.transform.kind == "clr":
            name, value = f"centred log-ratio of {name}", panel.modelled(position)[kept]
        elif feature.size_column is not None:
            name, value = f"{name} / {feature.size_column}", value / panel.size[rows][kept]
        first = runs(subject)
        last = np.append(first[1:], len(subject)) - 1
        latest, change = np.full((2, len(panel.ids)), np.nan)
        latest[subject[last]] = value[last]
        if feature.entry.values == "unordered":
            for code in range(len(feature.levels)):
                yield (
                    _Reading(name, feature.levels, code),
                    np.where(np.isnan(latest), np.nan, latest == code),
                )
            continue
        yield _Reading(name, feature.levels), latest
        if not feature.levels and (again := last > first).any():
            change[subject[last[again]]] = (value[last] - value[first])[again]
            yield _Reading(f"change in {name}"), change


def _branches(
    tree: Any, node: int, readings: list[_Reading], gaps: Bool[np.ndarray, " columns"]
) -> list[tuple[tuple[str, ...], int]]:
    """The conditions and the class of each leaf. Leaves that agree are joined."""
    if tree.children_left[node] < 0:
        return [((), int(tree.value[node].argmax()))]
    children = (tree.children_left[node], tree.children_right[node])
    below = [_branches(tree, child, readings, gaps) for child in children]
    if len({label for side in below for _, label in side}) == 1:
        return [((), below[0][0][1])]
    sides = list(readings[tree.feature[node]].sides(tree.threshold[node]))
    if gaps[tree.feature[node]] and np.isfinite(tree.threshold[node]):
        sides[not tree.missing_go_to_left[node]] += " (or unknown)"
    return [
        ((side, *conditions), label)
        for side, leaves in zip(sides, below, strict=True)
        for conditions, label in leaves
    ]


def _shortest(threshold: float, values: Float[np.ndarray, " N"]) -> float:
    """The threshold to the fewest digits, from three, that divide the values as it does."""
    rounded = (float(significant(threshold, digits)) for digits in range(3, 18))
    return next(short for short in rounded if ((values <= short) == (values <= threshold)).all())


def learn_rule(
    panel: Panel, seen: Bool[np.ndarray, " n"], labels: Labels, names: pd.Index
) -> ShortRule:
    """Tell the labels from some of the measurements. Each fold chooses its features anew."""
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.tree import DecisionTreeClassifier

    readings, columns = zip(*_readings(panel, seen), strict=True)
    values = np.column_stack(columns)
    tree = DecisionTreeClassifier(max_leaf_nodes=max(LEAST_LEAVES, len(names)), random_state=0)
    # Trees take numbers nearer than 1e-7 for equal, and hold them in single precision.
    units = np.nanmax(np.abs(values), axis=0).clip(1e-300)
    folds = KFold(min(N_FOLDS, len(labels)), shuffle=True, random_state=0)
    accuracy = (cross_val_predict(tree, values / units, labels, cv=folds) == labels).mean()
    nodes = tree.fit(values / units, labels).tree_
    for node in np.flatnonzero((nodes.feature >= 0) & np.isfinite(nodes.threshold)):
        column = nodes.feature[node]
        nodes.threshold[node] = _shortest(nodes.threshold[node] * units[column], values[:, column])
    lines = (
        f"{' and '.join(conditions) or 'everyone'}: cluster {names[tree.classes_[label]]}"
        for conditions, label in _branches(nodes, 0, list(readings), np.isnan(values).any(0))
    )
    return ShortRule(tuple(lines), float(accuracy))
