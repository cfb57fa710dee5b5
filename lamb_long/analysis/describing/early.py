"""How much follow-up it takes to tell a subject's cluster: by the model, and by a short rule."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ...data import Panel
from ...data.messages.phrases import percent
from ...errors import InputError
from ...posterior import partition
from ...posterior.clustering import Clustering, Labels
from ...posterior.prediction import Predictor
from ..display import Block, Bullets, Displayed, Heading, significant
from .newton import Rows
from .rules import learn_rule

#: The model places this many subjects, under this many snapshots. A rule learns from more.
MOST_PLACED, N_SNAPSHOTS, MOST_LEARNED = 500, 10, 5000
QUANTILES = (0.25, 0.5, 0.75)
#: The rule that is printed is the earliest whose accuracy is this near the best.
NEAR = 0.03


@dataclass(frozen=True, repr=False, eq=False)
class Earliness(Displayed):
    """Agreement with the final labels, by the length of follow-up.

    Attributes
    ----------
    table
        By ``follow_up``: the share of all ``measurements`` made by then; the share of subjects to
        whom those alone give their final label (``agreement``); the cross-validated accuracy of a
        short ``rule``; and that of always choosing the ``largest`` cluster.
    rules
        By follow-up, the lines of that rule.
    """

    table: pd.DataFrame
    rules: dict[float, tuple[str, ...]]
    _notes: tuple[str, ...]

    def _blocks(self) -> Iterator[Block]:
        shown = self.table.map(percent).set_axis(
            ["measurements", "model", "short rule", "largest cluster"], axis=1
        )
        shown.insert(0, "follow-up", [significant(length) for length in self.table.index])
        yield "Subjects who get their final label, by time since their first measurement:"
        yield shown
        accuracy = self.table["rule"]
        length = accuracy.index[accuracy >= accuracy.max() - NEAR][0]
        if accuracy[length] > self.table["largest"][length]:
            yield Heading(f"A short rule at follow-up {significant(length)}")
            yield Bullets(self.rules[length])
        else:
            yield "No short rule does better than always choosing the largest cluster."
        yield from self._notes


def _elapsed(panel: Panel) -> Rows:
    first = np.full(len(panel.ids), np.inf)
    np.minimum.at(first, panel.subject, panel.time)
    return panel.time - first[panel.subject]


def _lengths(follow_up: ArrayLike | None, elapsed: Rows) -> Float[np.ndarray, " T"]:
    if follow_up is None:
        if not elapsed.any():
            return np.zeros(1)
        later = np.quantile(elapsed[elapsed > 0], QUANTILES, method="lower")
        unit = 10 ** (2 - np.floor(np.log10(later)))  # Three digits, rounded up to keep the visit.
        return np.unique([0, *np.ceil(later * unit - 1e-9) / unit])
    values = np.ravel(follow_up)
    if values.dtype.kind not in "iuf" or not values.size or not (values >= 0).all():
        raise InputError(
            "follow_up must be one or more lengths of time since a subject's first measurement, "
            f"from 0 up and in the fit's units of time, not {follow_up!r}."
        )
    return np.unique(values.astype(float))


def _until(panel: Panel, lengths: Float[np.ndarray, " T"]) -> Bool[np.ndarray, "T n"]:
    """Which measurements are made by each time. A difference of times may be a little off."""
    return _elapsed(panel) <= lengths[:, None] * (1 + 1e-9)


def _stacked(panel: Panel, seen: Bool[np.ndarray, "T n"]) -> Panel:
    """A copy of each subject for each length of follow-up, so that one call places them all."""
    copy, rows = np.nonzero(seen)
    order = np.argsort(panel.feature[rows], kind="stable")
    copy, rows = copy[order], rows[order]
    names = ("feature", "time", "value", "size", "side", "varying")
    return replace(
        panel,
        ids=pd.RangeIndex(len(seen) * len(panel.ids)),
        subject=(copy * len(panel.ids) + panel.subject[rows]).astype(np.int32),
        baseline=np.tile(panel.baseline, (len(seen), 1)),
        fates=None,
        **{name: getattr(panel, name)[rows] for name in names},
    )


def _some(count: int, most: int) -> Int[np.ndarray, " n"]:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _placed(clustering: Clustering, panel: Panel, lengths: Float[np.ndarray, " T"]) -> Labels:
    posterior, snapshots = clustering.posterior, clustering.posterior.draws.snapshots
    used = partition.evenly(np.arange(snapshots.sizes["snapshot"]), N_SNAPSHOTS)
    draws = posterior.draws._replace(snapshots=snapshots.isel(snapshot=used))
    predictor = Predictor.of(replace(clustering, posterior=replace(posterior, draws=draws)))
    return predictor(_stacked(panel, _until(panel, lengths)))[0].argmax(1).reshape(len(lengths), -1)


def how_early(clustering: Clustering, names: pd.Index, follow_up: ArrayLike | None) -> Earliness:
    """Place the subjects again from their first measurements alone."""
    panel, labels = clustering.posterior.panel, clustering.labels
    if len(names) == 1:
        raise InputError("There is one cluster, and nothing to tell. Try fit.cut(2).how_early().")
    if panel.schema.time is None and follow_up is not None:
        raise InputError("This fit is cross-sectional, so it has no times. Leave follow_up out.")
    placed, learned = _some(len(labels), MOST_PLACED), _some(len(labels), MOST_LEARNED)
    some = panel.take(learned)
    lengths = _lengths(follow_up, _elapsed(some))
    agreement = (_placed(clustering, panel.take(placed), lengths) == labels[placed]).mean(1)
    seen = _until(some, lengths)
    rules = [learn_rule(some, rows, labels[learned], names) for rows in seen]
    columns = {
        "measurements": seen.mean(1),
        "agreement": agreement,
        "rule": [rule.accuracy for rule in rules],
        "largest": np.bincount(labels[learned]).max() / len(learned),
    }
    note = (
        "The rule's accuracy is cross-validated, but the labels and the model come from these same "
        "subjects, so expect less of both in a new cohort."
    )
    if len(placed) < len(labels):
        note += f" The model's column is from {len(placed):,} subjects, chosen at random."
    return Earliness(
        pd.DataFrame(columns, pd.Index(lengths, name="follow_up")),
        {float(length): rule.lines for length, rule in zip(lengths, rules, strict=True)},
        (note,),
    )
