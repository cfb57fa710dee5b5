"""What each subject's measurements would be at other times, on the scale of the data."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..data import Panel, Schema
from ..data.messages.phrases import counted, quoted
from ..errors import InputError
from ..kernels.model.families import LEAST_LOG_SD
from ..model import elementwise
from ..model.parameters import FeatureDraws, by_feature
from ..posterior.clustering import Clustering
from ..posterior.prediction import Predictor
from ..posterior.subject_draws import draw_subjects
from ..runtime import memory
from .appointments import Appointments
from .recording import largest_share, limits, modelled_limits
from .snapshots import check_interval
from .trajectories import choose_features, reported_levels

VISITS_AT_ONCE = 256
#: Far beyond the fitted times a log count or a log value could otherwise overflow.
MOST_LOG_COUNT, MOST_LOG_VALUE = 30.0, 700.0

Predictors = Float[np.ndarray, "K n S J"]
Uniform = Float[np.ndarray, "S J"]
#: The mean and the interval's ends.
Summary = Float[np.ndarray, "3 n levels"]


class Answer(NamedTuple):
    """A table, and what deserves a warning."""

    table: pd.DataFrame
    cautions: list[str]


def name_unfamiliar(ids: Sequence[Any], total: int, what: str) -> list[str]:
    """A caution, if there are any."""
    return [
        f"{len(ids):,} of {total:,} subjects resemble no cluster ({quoted(ids)}), so the fit has "
        f"little to base their {what} on."
    ] * bool(ids)


class _Forecaster:
    """One feature at every appointment. Predictors are in its units, after any transform."""

    def __init__(
        self,
        fitted: Panel,
        draws: FeatureDraws,
        visits: Appointments,
        varying: Float[np.ndarray, "n v"],
        tails: Float[np.ndarray, " 2"],
    ) -> None:
        self.fitted, self.draws, self.visits, self.tails = fitted, draws, visits, tails
        self.feature, self.sizes = draws.feature, visits.sizes(draws.position, fitted)
        self.varying = varying
        self.summary = np.empty((3, len(visits.time), len(reported_levels(self.feature))))
        self._noise: Float[np.ndarray, "S J"] | None = None

    def _predictors(self, effects: Float[np.ndarray, "S n J q"], rows: slice) -> Predictors:
        """A volatile feature's last one is its log residual sd."""
        feature, m = self.feature, self.draws.family.n_predictors
        basis, b = feature.scale * feature.trend.basis(self.visits.time[rows]), feature.trend.size
        used = [term.name in feature.terms for term in self.fitted.schema.varying]
        shifts = feature.center + self.draws.varying_effects @ (self.varying[rows] * used).T
        found = [
            (effects[..., k * b : (k + 1) * b] @ basis[..., None])[..., 0] + shifts[:, k, :, None]
            for k in range(m)
        ]
        if feature.volatile:
            found.append(np.maximum(effects[..., -1], LEAST_LOG_SD) + np.log(feature.scale))
        return np.stack([each.swapaxes(0, 1) for each in found])

    def _parameter(self, name: str) -> Float[np.ndarray, "#S 1"] | None:
        value = elementwise.named_parameters(self.draws.family, self.draws.own).get(name)
        return None if value is None else np.reshape(value, (-1, 1))

    def _ends(self, values: Float[np.ndarray, "*n S J"]) -> Float[np.ndarray, "2 *n"]:
        ordered = np.sort(values.reshape(*values.shape[:-2], -1))
        return np.moveaxis(ordered[..., (self.tails * ordered.shape[-1]).astype(int)], -1, 0)

    def _continuous(self, predictors: Predictors, uniform: Uniform) -> Summary:
        """The mean is taken on the modelled scale. A t has none on the scale of its exponential."""
        feature, draws = self.feature, self.draws
        if self._noise is None:
            self._noise = special.ndtri(uniform)
            if (df := self._parameter("degrees_of_freedom")) is not None:
                self._noise = special.stdtrit(df, uniform)
        log_sd = predictors[1] if feature.volatile else draws.own[0, :, None]
        values = predictors[0] + np.exp(log_sd.clip(max=MOST_LOG_COUNT)) * self._noise
        ends = modelled_limits(self.fitted, draws.position)
        for sign, threshold, written in ends:
            values[sign * values > sign * threshold] = written
        mean = (values if ends else predictors[0]).mean((1, 2))
        summary = np.r_[mean[None], self._ends(values)][..., None]
        if feature.transform.kind in ("log", "clr"):
            summary = summary.clip(max=MOST_LOG_VALUE)
        return self._recorded(feature.transform.inverse(summary))

    def _recorded(self, summary: Summary) -> Summary:
        """A feature that never changed its sign keeps it, and a limit is written exactly."""
        position = self.draws.position
        seen = self.fitted.value[self.fitted.rows(position)]
        for limit in limits(self.fitted, position):
            summary[np.isclose(summary, limit.written, 1e-12, 1e-12 * np.ptp(seen))] = limit.written
        return summary.clip(0 if seen.min() >= 0 else None, 0 if seen.max() <= 0 else np.inf)

    def _counts(
        self, predictors: Predictors, sizes: Float[np.ndarray, " n"], uniform: Uniform
    ) -> Summary:
        """Each row is drawn from the same seed, so that it does not depend on the others."""
        draws, each = self.draws, sizes[:, None, None]
        rngs = (np.random.default_rng(0) for _ in sizes)
        if not draws.family.has_exposure:
            rates = special.expit(predictors[0])
            trials = zip(rngs, sizes.astype(int), rates, strict=True)
            values = np.array([rng.binomial(size, rate) for rng, size, rate in trials])
            return np.r_[(each * rates).mean((1, 2))[None], self._ends(values)][..., None]
        if self._noise is None:
            self._noise = np.ones_like(uniform)
            if (phi := self._parameter("dispersion")) is not None:
                self._noise = phi * special.gammaincinv(1 / phi, uniform)
        means = np.exp(np.minimum(predictors[0] + np.log(each), MOST_LOG_COUNT))
        values = np.array(
            [rng.poisson(mean * self._noise) for rng, mean in zip(rngs, means, strict=True)]
        )
        if most := largest_share(self.fitted, draws.position):
            means, values = np.minimum(means, most * each), np.minimum(values, each)
        return np.r_[means.mean((1, 2))[None], self._ends(values)][..., None]

    def _levels(self, predictors: Predictors) -> Summary:
        chances = elementwise.mean(self.draws.family, predictors, self.draws.own[..., None])
        return np.r_[chances.mean((2, 3))[None], self._ends(chances)].mT

    def fill(self, rows: slice, effects: Float[np.ndarray, "S n J q"], uniform: Uniform) -> None:
        """Forecast some appointments, from draws of their subjects' random effects."""
        predictors = self._predictors(effects, rows)
        if self.feature.entry.continuous:
            self.summary[:, rows] = self._continuous(predictors, uniform)
        elif self.feature.levels:
            self.summary[:, rows] = self._levels(predictors)
        else:
            self.summary[:, rows] = self._counts(predictors, self.sizes[rows], uniform)

    def table(self) -> pd.DataFrame:
        """Indexed by the subject's position."""
        levels, visits = reported_levels(self.feature), self.visits
        rows = np.arange(len(visits.time)).repeat(len(levels))
        columns: dict[str, Any] = {"feature": self.feature.name, "time": visits.time[rows]}
        columns |= zip(("mean", "lower", "upper"), self.summary.reshape(3, -1), strict=True)
        if self.feature.levels:
            columns["level"] = np.tile(levels, len(visits.time))
        elif self.feature.entry.size and self.feature.size_column:
            columns["size"] = self.sizes
        return pd.DataFrame(columns, visits.subject[rows])


def _doubt_times(fitted: Panel, chosen: list[int], times: Float[np.ndarray, " n"]) -> list[str]:
    spans = {}
    for position in chosen:
        seen = fitted.time[fitted.rows(position)]
        if times.min() < seen.min() or times.max() > seen.max():
            spans[fitted.schema.features[position].name] = seen.min(), seen.max()
    if not spans:
        return []
    name, (first, last) = next(iter(spans.items()))
    outside = times[(times < first) | (times > last)]
    return [
        f"The forecasts go beyond the fitted times of {counted(len(spans), 'feature')} "
        f"({quoted(spans)}): {name!r} was measured from {first:.6g} to {last:.6g}, and is forecast "
        f"at {outside[np.abs(outside - first).argmax()]:.6g}. Their trends are taken to go on, "
        "and the intervals do not allow for a change."
    ]


def check_timed(schema: Schema) -> None:
    """Refuse a fit without times."""
    if schema.time is None:
        raise InputError("This fit is cross-sectional, so it has no times to forecast.")


def tabulate(
    clustering: Clustering, visits: Appointments, chosen: list[int], interval: float
) -> Answer:
    """A row for each subject, feature, time and level."""
    fitted, predictor = clustering.posterior.panel, Predictor.of(clustering)
    tails = check_interval(interval)
    count = len(visits.time) * sum(len(reported_levels(fitted.schema.features[k])) for k in chosen)
    memory.require(200 * count, "The table of forecasts", "Ask for fewer times or features.")
    varying, strangers, wanted = visits.varying(), [], set(chosen)
    parts = {
        draws.position: _Forecaster(fitted, draws, visits, varying, tails)
        for draws in by_feature(predictor.snapshots, fitted.schema)
        if draws.position in wanted
    }
    for some in draw_subjects(predictor, visits.panel):
        first, end = np.searchsorted(visits.subject, [some.subjects.start, some.subjects.stop])
        strangers += some.posterior.ids[predictor.unfamiliar(some.posterior)].tolist()
        for position, given in (pair for pair in some.posterior.effects() if pair[0] in wanted):
            effects = some.effects(given)
            for start in range(first, end, VISITS_AT_ONCE):
                rows = slice(start, min(start + VISITS_AT_ONCE, end))
                own = effects[:, visits.subject[rows] - some.subjects.start]
                parts[position].fill(rows, own, some.noise.measurement)
    table = pd.concat(parts[position].table() for position in chosen).sort_index(kind="stable")
    table.insert(0, "id", visits.panel.ids[table.index])
    if "level" in table:
        table["level"] = table["level"].fillna("")
    cautions = name_unfamiliar(strangers, len(visits.panel.ids), "forecasts")
    return Answer(table.reset_index(drop=True), cautions)


def forecast(
    clustering: Clustering,
    panel: Panel,
    times: Any,
    features: str | Iterable[str] | None,
    interval: float,
) -> Answer:
    """The same for the arguments of ``Fit.forecast``."""
    fitted = clustering.posterior.panel
    check_timed(fitted.schema)
    chosen, visits = choose_features(fitted.schema, features), Appointments.of(panel, times)
    table, cautions = tabulate(clustering, visits, chosen, interval)
    return Answer(table, _doubt_times(fitted, chosen, visits.time) + cautions)
