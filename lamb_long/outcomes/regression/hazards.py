"""Cox's likelihood, summed over each subject's possible clusters as those of ``likelihoods`` are.

It is a Poisson likelihood with the jumps of the baseline hazard maximised out. For Efron's rule, a
time with d events has d jumps, and each of those events is equally likely to come at any of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .likelihoods import LIMIT, Rows, Scores, Value, Vector, summing

MOST_STEPS, TOLERANCE = 500, 1e-10


class RiskSets:
    """Who is at risk at each jump. Its sums take time in proportion to the subjects."""

    def __init__(
        self,
        entries: Float[np.ndarray, " n"],
        times: Float[np.ndarray, " n"],
        events: Bool[np.ndarray, " n"],
        weights: Float[np.ndarray, " n"],
        efron: bool,
    ) -> None:
        self.events, self.weights = events, weights
        distinct, self._tie, counts = np.unique(
            times[events], return_inverse=True, return_counts=True
        )
        steps = counts if efron else np.ones_like(counts)
        self.deaths = np.repeat(np.bincount(self._tie, weights[events]) / steps, steps)
        self._steps, self._passed = steps, np.append(0, steps.cumsum())
        # Positions among the cumulative hazards: 0, those after each jump, and their means by time.
        self._first, self._last = (
            self._passed[np.searchsorted(distinct, x, side="right")] for x in (entries, times)
        )
        self._last[events] = len(self.deaths) + 1 + self._tie
        size = len(self.deaths) + 1 + len(distinct)
        self._ends = (summing(self._last, size) - summing(self._first, size)).tocsr()

    def _by_time(self, values: Float[np.ndarray, "jumps m"]) -> Float[np.ndarray, "times m"]:
        return np.add.reduceat(values, self._passed[:-1]) / self._steps[:, None]

    def exposure(self, jumps: Float[np.ndarray, "jumps m"]) -> Float[np.ndarray, "n m"]:
        """For each subject, the sum over the jumps at which it is at risk."""
        sums = jumps.cumsum(0)
        sums = np.concatenate([np.zeros_like(sums[:1]), sums, self._by_time(sums)])
        return sums[self._last] - sums[self._first]

    def at_risk(self, values: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "jumps m"]:
        """For each jump, the sum over the subjects who are at risk."""
        ends, count = self._ends @ values, len(self.deaths)
        tied = np.repeat(ends[count + 1 :] / self._steps[:, None], self._steps, axis=0)
        return (ends[1 : count + 1] + tied)[::-1].cumsum(0)[::-1]

    def at_event(self, values: Float[np.ndarray, "jumps m"]) -> Float[np.ndarray, "n m"]:
        """For each subject, the value at its event, or 0."""
        found = np.zeros((len(self.events), values.shape[1]))
        found[self.events] = self._by_time(values)[self._tie]
        return found


class _Profile(NamedTuple):
    """The baseline at its best, by row or by jump. ``shifts`` are minus the jumps' derivatives."""

    log_likelihood: float
    shares: Float[np.ndarray, " rows"]
    risks: Float[np.ndarray, " rows"]
    expected: Float[np.ndarray, " rows"]
    jumps: Float[np.ndarray, "jumps 1"]
    crossed: Float[np.ndarray, "jumps p"]
    shifts: Float[np.ndarray, "jumps p"]


class Hazards:
    """Cox's model, with delayed entry and weights."""

    def __init__(
        self,
        chances: Float[np.ndarray, "n K"],
        covariates: Float[np.ndarray, "n c"],
        sets: RiskSets,
        imputed: bool = False,
    ) -> None:
        self._rows = rows = Rows(chances, sets.weights, imputed)
        self._design, self._sets = rows.design(covariates), sets
        self._events, self._shares = sets.events[rows.subject], rows.chances
        self.shape = 1, self._design.shape[1]

    def _profile(self, coefficients: Vector) -> _Profile:
        """By EM from the last point's shares. The derivatives settle at the same rate."""
        rows, sets, x = self._rows, self._sets, self._design
        linear = np.clip(x @ coefficients, -LIMIT, LIMIT)
        risks, deaths = np.exp(linear), sets.deaths[:, None]
        for _ in range(MOST_STEPS):
            before = self._shares
            mean = np.bincount(rows.subject, before * risks)
            at_risk = sets.at_risk((sets.weights * mean)[:, None])
            jumps = deaths / np.maximum(at_risk, 1e-15 * at_risk.max())
            expected = sets.exposure(jumps)[rows.subject, 0] * risks
            total, self._shares = rows.weigh(self._events * linear - expected)
            if np.abs(self._shares - before).max() < TOLERANCE:
                break
        mass = rows.weights * self._shares
        excess = 0 * risks if rows.imputed else risks - mean[rows.subject]
        pulls = mass * (risks + excess * (self._events - expected))
        crossed = sets.at_risk(rows.by_subject @ (pulls[:, None] * x))
        spread = np.bincount(rows.subject, mass * excess**2)[:, None]
        shifts = crossed * jumps**2 / deaths
        for _ in range(0 if rows.imputed else MOST_STEPS):
            before = shifts
            shifts = (crossed + sets.at_risk(spread * sets.exposure(before))) * jumps**2 / deaths
            if (np.abs(shifts - before) <= 100 * TOLERANCE * jumps).all():
                break
        total += float(sets.deaths @ np.log(jumps[:, 0]))
        return _Profile(total, self._shares, risks, expected, jumps, crossed, shifts)

    def _schoenfeld(self, at: _Profile) -> Float[np.ndarray, "rows p"]:
        means = self._sets.at_event(at.shifts / at.jumps)[self._rows.subject]
        return self._events[:, None] * self._design - means

    def schoenfeld(self, coefficients: Vector) -> Float[np.ndarray, "rows p"]:
        """Each event's terms, less their mean among those at risk."""
        return self._schoenfeld(self._profile(coefficients))

    def scores(self, coefficients: Vector) -> Scores:
        at = self._profile(coefficients)
        exposed = at.risks[:, None] * self._sets.exposure(at.shifts)[self._rows.subject]
        values = self._schoenfeld(at) - at.expected[:, None] * self._design + exposed
        return Scores(self._rows, at.shares, values)

    def __call__(self, coefficients: Vector) -> Value:
        rows, x, at = self._rows, self._design, self._profile(coefficients)
        mass, residuals = rows.weights * at.shares, self._events - at.expected
        information = (x.T * (mass * at.expected)) @ x - at.crossed.T @ at.shifts
        if not rows.imputed:
            scores = rows.by_subject @ (x.T * (at.shares * residuals)).T
            information -= (x.T * (mass * residuals**2)) @ x
            information += (scores.T * self._sets.weights) @ scores
        return Value(at.log_likelihood, (mass * residuals) @ x, information)
