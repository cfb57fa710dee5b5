"""The model's own predictive distribution of each feature, at given appointments."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from ..data import Panel
from ..kernels.model.families import LEAST_LOG_SD
from ..model import elementwise
from ..model.parameters import FeatureDraws, by_feature
from ..posterior.clustering import Clustering
from ..posterior.prediction import Predictor
from ..posterior.subject_draws import draw_subjects
from .appointments import Appointments
from .recording import largest_share, limits, modelled_limits
from .trajectories import reported_levels

VISITS_AT_ONCE = 256
#: Far beyond the fitted times a log count or a log value could otherwise overflow.
MOST_LOG_COUNT, MOST_LOG_VALUE = 30.0, 700.0

Predictors = Float[np.ndarray, "K n S J"]
Uniform = Float[np.ndarray, "S J"]
#: The mean and the interval's ends.
Summary = Float[np.ndarray, "3 n levels"]


class Forecaster:
    """One feature at every appointment. Predictors are in its units, after any transform.

    So is a continuous feature's ``summary``, with ends around ``centre`` that know no limits.
    """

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
        self.centre = np.empty(len(visits.time))
        self._courses = np.empty((len(visits.time), self.feature.trend.size))
        self._limits = modelled_limits(fitted, draws.position)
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

    def _written(self, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        for sign, threshold, written in self._limits:
            values = np.where(sign * values > sign * threshold, written, values)
        return values

    def _written_mean(
        self, values: Float[np.ndarray, "n S J"], centres: Float[np.ndarray, "n S J"]
    ) -> Float[np.ndarray, " n"]:
        """Noise stays about within the fitted range. A limit cuts one tail, and if that of the
        noise is very heavy, the other would drag the mean to values that nobody has.
        """
        seen = self.fitted.modelled(self.draws.position)
        low, high, half = seen.min(), seen.max(), np.ptp(seen) / 2
        values = self._written(values)
        ends = {-1: np.minimum(low, centres - half), 1: np.maximum(high, centres + half)}
        ends |= {limit.sign: np.array(limit.written) for limit in self._limits}
        return values.clip(ends[-1], ends[1]).mean((1, 2))

    def _continuous(self, predictors: Predictors, uniform: Uniform, rows: slice) -> Summary:
        """The mean is taken on the modelled scale. A t has none on the scale of its exponential."""
        if self._noise is None:
            self._noise = special.ndtri(uniform)
            if (df := self._parameter("degrees_of_freedom")) is not None:
                self._noise = special.stdtrit(df, uniform)
        log_sd = predictors[1] if self.feature.volatile else self.draws.own[0, :, None]
        values = predictors[0] + np.exp(log_sd.clip(max=MOST_LOG_COUNT)) * self._noise
        self.centre[rows] = predictors[0].mean((1, 2))
        mean = self._written_mean(values, predictors[0]) if self._limits else self.centre[rows]
        return np.r_[mean[None], self._ends(values)][..., None]

    def drift(self, since: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """How far each subject's trend moves from some time to that of its appointment."""
        trend = self.feature.trend
        change = trend.basis(self.visits.time) - trend.basis(since)
        return self.feature.scale * (self._courses * change).sum(1)

    def adjust(
        self,
        rows: Bool[np.ndarray, " n"],
        shift: Float[np.ndarray, " rows"],
        stretch: Float[np.ndarray, " 2"],
    ) -> None:
        """Move some of a continuous feature's forecasts, and stretch their intervals' sides."""
        centre = self.centre[rows]
        self.summary[1:, rows, 0] = centre + stretch[:, None] * (self.summary[1:, rows, 0] - centre)
        self.summary[:, rows, 0] += shift

    def _recorded(self) -> Summary:
        """In the data's units. A feature that never changed its sign keeps it."""
        transform, position = self.feature.transform, self.draws.position
        summary = np.r_[self.summary[:1], self._written(self.summary[1:])]
        if transform.kind in ("log", "clr"):
            summary = summary.clip(max=MOST_LOG_VALUE)
        summary, seen = transform.inverse(summary), self.fitted.value[self.fitted.rows(position)]
        for limit in limits(self.fitted, position):  # The way there and back may have rounded it.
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
            self._courses[rows] = effects[..., : self.feature.trend.size].mean((0, 2))
            self.summary[:, rows] = self._continuous(predictors, uniform, rows)
        elif self.feature.levels:
            self.summary[:, rows] = self._levels(predictors)
        else:
            self.summary[:, rows] = self._counts(predictors, self.sizes[rows], uniform)

    def table(self) -> pd.DataFrame:
        """Indexed by the subject's position."""
        levels, visits = reported_levels(self.feature), self.visits
        summary = self._recorded() if self.feature.entry.continuous else self.summary
        rows = np.arange(len(visits.time)).repeat(len(levels))
        columns: dict[str, Any] = {"feature": self.feature.name, "time": visits.time[rows]}
        columns |= zip(("mean", "lower", "upper"), summary.reshape(3, -1), strict=True)
        if self.feature.levels:
            columns["level"] = np.tile(levels, len(visits.time))
        elif self.feature.entry.size and self.feature.size_column:
            columns["size"] = self.sizes
        return pd.DataFrame(columns, visits.subject[rows])


def predict_features(
    clustering: Clustering,
    visits: Appointments,
    varying: Float[np.ndarray, "n v"],
    chosen: list[int],
    tails: Float[np.ndarray, " 2"],
) -> tuple[dict[int, Forecaster], list[Any]]:
    """Each chosen feature's forecasts by its position, and the subjects who are unfamiliar."""
    fitted, predictor = clustering.posterior.panel, Predictor.of(clustering)
    strangers, wanted = [], set(chosen)
    parts = {
        draws.position: Forecaster(fitted, draws, visits, varying, tails)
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
    return parts, strangers
