"""Features whose trend is too stiff for their measurements, and a trend that would do.

Two things are looked for in the residuals. A cluster's mean may lie off its trend in some period.
Or each subject may bend in a way of its own, which cancels in every mean: clusters that differ
only so are never found. Either must be both beyond chance and large, or every big cohort would be
flagged. Clusters are made from the subjects' trends, and neither test can see those.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from ...data import Panel
from ...data.messages.phrases import percent, quoted
from ...data.messages.remedies import remedy
from ...data.panel.trends import build_trend
from ...errors import InputError
from ...posterior.clustering import Clustering, Labels
from ..display import significant
from .newton import Rows, runs, spread_over
from .residuals import MOST_PERIODS, periods
from .subjects import Fitted, Sample

#: The chance that either test flags any feature of a right model is at most this.
FALSE_ALARMS = 0.01
#: A mean must be this many of the feature's sds off, and bends this share of its variance.
LEAST_GAP, LEAST_BENDS = 0.25, 0.15
LEAST_SUBJECTS, N_NAMED = 5, 12
_POLYNOMIALS = ("constant", "linear", "quadratic")
#: The numbers of columns that are tried for a better trend.
_SIZES = (2, 3, 5, 7, 9, 12)


class Misfit(NamedTuple):
    """A feature's worst ``gap`` in sds, with its cluster and time, and its share of ``bends``.

    Either is 0 if its test passed. ``member`` is its place in ``fitted``.
    """

    fitted: Fitted
    member: int
    sd: float
    gap: float
    cluster: int
    time: float
    bends: float

    @property
    def position(self) -> int:
        return int(self.fitted.features[self.member])

    @property
    def severity(self) -> float:
        return max(abs(self.gap) / LEAST_GAP, (self.bends / LEAST_BENDS) ** 0.5)


def _beyond(
    basis: Float[np.ndarray, "n b"], score: Rows, weight: Rows, group: Int[np.ndarray, " n"]
) -> Rows:
    """Weighted residuals, less what a trend for each group would take of them."""
    b = basis.shape[1]
    products = [np.bincount(group, weight * one * other) for one in basis.T for other in basis.T]
    gram = np.stack(products, -1).reshape(-1, b, b)
    ridge = 1e-10 * gram[:, :1, :1] * np.eye(b) + 1e-30 * np.eye(b)
    sums = np.stack([np.bincount(group, score * column) for column in basis.T], -1)
    trends = np.linalg.solve(gram + ridge, sums[..., None])[..., 0]
    return score - weight * np.einsum("nb,nb->n", basis, trends[group])


def _upper_tail(
    total: Float[np.ndarray, " G"], squares: Float[np.ndarray, " G"], count: Int[np.ndarray, " G"]
) -> Float[np.ndarray, " G"]:
    """The p-value of a t-test, from the sum of subjects' terms and their squares about the mean."""
    df = np.maximum(count - 1, 1)
    t = total / np.sqrt(np.maximum(squares, 0) * count / df + 1e-30)
    return np.where(count >= LEAST_SUBJECTS, special.stdtr(df, -t), 1)


def _gaps(
    fitted: Fitted, time: Rows, cluster: Labels, n_clusters: int
) -> tuple[Float[np.ndarray, "R G"], Float[np.ndarray, "R G"], Float[np.ndarray, "R G"]]:
    """The mean residual of each cluster in each period, its p-value and its mean time."""
    period = np.concatenate([periods(own) for own in np.split(time, runs(fitted.member)[1:])])
    curve = fitted.member * n_clusters + cluster
    score, group = _beyond(fitted.basis, fitted.score, fitted.weight, curve), curve * MOST_PERIODS
    group, size = group + period, len(fitted.features) * n_clusters * MOST_PERIODS
    total, weight = np.bincount(group, score, size), np.bincount(group, fitted.weight, size) + 1e-30
    visits = runs(spread_over(fitted.starts, len(time)), period)
    errors = np.add.reduceat(score - fitted.weight * (total / weight)[group], visits)
    # Few subjects can agree by chance, so they are taken to vary no less than the model's noise.
    squares = np.maximum(
        np.bincount(group[visits], errors**2, size),
        np.bincount(group, fitted.weight * fitted.dispersion, size),
    )
    p_value = 2 * _upper_tail(np.abs(total), squares, np.bincount(group[visits], minlength=size))
    when = np.bincount(group, time, size) / np.bincount(group, minlength=size).clip(1)
    gap, p_value, when = np.reshape([total / weight, p_value, when], (3, len(fitted.features), -1))
    return gap, p_value, when


def _bends(fitted: Fitted, time: Rows) -> tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]]:
    """The variance that the next power of time takes from subjects, beyond noise; its p-value.

    A subject's noise is what its other residuals show, so it may have any size and shape.
    """
    cell, (n, b) = spread_over(fitted.starts, len(fitted.rows)), fitted.basis.shape
    weight, count = fitted.weight + 1e-12, len(fitted.features)
    left = _beyond(fitted.basis, fitted.score, weight, cell)
    power = ((time - time.mean()) / (time.std() or 1)) ** b
    bend = _beyond(fitted.basis, weight * power, weight, cell)
    length, total = np.bincount(cell, bend**2 / weight), np.bincount(cell, weight)
    df = np.diff(fitted.starts, append=n) - b - 1
    usable = (df > 0) & (length > 1e-8 * total)
    taken = (np.bincount(cell, bend * left / weight) ** 2)[usable] / length[usable]
    excess = taken - (np.bincount(cell, left**2 / weight)[usable] - taken) / df[usable]
    member = fitted.member[fitted.starts][usable]
    subjects, sums = np.bincount(member, minlength=count), np.bincount(member, excess, count)
    squares = np.bincount(member, excess**2, count) - sums**2 / subjects.clip(1)
    return sums / np.bincount(fitted.member, weight), _upper_tail(sums, squares, subjects)


def find_misfits(clustering: Clustering, sample: Sample) -> list[Misfit]:
    """The features that fail either test, worst first."""
    panel, labels, k = sample.panel, sample.labels, clustering.n_clusters
    loadings, found = clustering.posterior.gaps.space.loadings, []
    level = FALSE_ALARMS / 2 / sum(len(fitted.features) for fitted in sample.batches)
    for fitted in sample.batches:
        time, sds = panel.time[fitted.rows], np.sqrt(fitted.variance(loadings))
        gap, p_value, when = _gaps(fitted, time, labels[panel.subject[fitted.rows]], k)
        gap = gap / sds[:, None]
        gap *= (p_value * (gap != 0).sum(1, keepdims=True) < level) & (np.abs(gap) >= LEAST_GAP)
        bends = np.zeros(len(sds))
        trends = [panel.schema.features[position].trend for position in fitted.features]
        if any(polynomial := [trend.kind in _POLYNOMIALS for trend in trends]):
            variance, p_value = _bends(fitted, time)
            bends = variance / sds**2
            bends *= np.array(polynomial) & (p_value < level) & (bends >= LEAST_BENDS)
        for r in np.flatnonzero(gap.any(1) | (bends > 0)).tolist():
            at = int(np.abs(gap[r]).argmax())
            found.append(
                Misfit(fitted, r, sds[r], gap[r, at], at // MOST_PERIODS, when[r, at], bends[r])
            )
    worst: dict[int, Misfit] = {}
    for misfit in sorted(found, key=lambda misfit: -misfit.severity):
        worst.setdefault(misfit.position, misfit)
    return list(worst.values())


def better_trend(misfit: Misfit, panel: Panel, labels: Labels) -> str:
    """The simplest richer trend that would leave no large gap, or else the richest possible."""
    fitted, feature = misfit.fitted, panel.schema.features[misfit.position]
    own, rows = fitted.member == misfit.member, panel.rows(misfit.position)
    time, cluster, weight = panel.time[rows], labels[panel.subject[rows]], fitted.weight[own]
    group, best = cluster * MOST_PERIODS + periods(time), str(feature.trend)
    for size in np.unique(np.minimum([*_SIZES, 2 * feature.trend.size], len(np.unique(time)))):
        if size <= feature.trend.size:
            continue
        spec = _POLYNOMIALS[size - 1] if size <= len(_POLYNOMIALS) else f"spline({size - 1})"
        try:
            basis, best = build_trend(spec, time, feature.name).basis(time), spec
        except InputError:  # The times are too close for it.
            break
        left = _beyond(basis, fitted.score[own], weight, cluster)
        total, noise = (
            np.bincount(group, weight),
            np.bincount(group, weight * fitted.dispersion[own]),
        )
        allowed = np.maximum(LEAST_GAP / 2 * misfit.sd * total, 3 * np.sqrt(noise))
        if (np.abs(np.bincount(group, left)) <= allowed).all():
            break
    return best


def misfit_table(misfits: list[Misfit], sample: Sample, names: pd.Index) -> pd.DataFrame:
    """By feature: a better trend, the worst gap with its cluster and time, and the bends."""
    panel, labels = sample.panel, sample.labels
    rows = [
        (
            panel.schema.features[misfit.position].name,
            better_trend(misfit, panel, labels),
            *(
                (misfit.gap, names[misfit.cluster], misfit.time)
                if misfit.gap
                else (np.nan, None, np.nan)
            ),
            misfit.bends or np.nan,
        )
        for misfit in misfits
    ]
    columns = ["feature", "trend", "gap", "cluster", "time", "bends"]
    table = pd.DataFrame(rows, columns=columns, dtype=object).set_index("feature")
    return table.astype({"trend": str, "gap": float, "time": float, "bends": float})


def describe_misfits(misfits: list[Misfit], sample: Sample, names: pd.Index) -> str:
    """One caution that names the worst, with the remedy."""
    table, features = misfit_table(misfits[:N_NAMED], sample, names), sample.panel.schema.features
    name, worst = table.index[0], table.iloc[0]
    if misfits[0].severity > abs(misfits[0].gap) / LEAST_GAP:
        example = (
            f"Subjects' own departures from that shape are {percent(min(worst['bends'], 1))} of "
            f"the variance of {name!r}, and clusters that differ in them would be missed."
        )
    else:
        who = f"cluster {worst['cluster']}" if len(names) > 1 else "the cohort"
        example = (
            f"Near time {significant(worst['time'])}, the mean {name!r} of {who} is "
            f"{abs(worst['gap']):.1f} sd {'above' if worst['gap'] > 0 else 'below'} its trend."
        )
    flagged = [features[misfit.position].name for misfit in misfits]
    text = f"The trend does not fit {quoted(flagged, N_NAMED)}. {example} "
    text += f"Refit with {remedy('trend', table['trend'].to_dict())}"
    if any(feature.trend.size > 2 and feature.name not in table.index for feature in features):
        text += ", and name there the other features whose trend is not linear"
    rest = " fit.summary().misfits has a trend for each of the others." * (len(misfits) > N_NAMED)
    return f"{text}.{rest}"
