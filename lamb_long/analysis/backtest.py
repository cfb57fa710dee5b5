"""What forecasting the fitted subjects' own last visits teaches about forecasts of later ones.

The model has a trend with independent noise, but real courses bend and wander. So each subject's
last visit is forecast from its earlier ones. A regression of those errors says how much of the last
residual lasts, as in an autoregression, and how far the trend should be damped. Then each side of
the interval is stretched until it misses no more than its share, as in conformal prediction. Only
continuous features are corrected.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..data import Panel
from ..data.outcomes.follow_up import last_measured
from ..posterior.clustering import Clustering
from .appointments import Appointments
from .histories import keep_measurements
from .predictive import Forecaster, predict_features

MOST_SUBJECTS = 500
#: A feature with fewer values at last visits is left as it is.
LEAST_VALUES = 40
N_ROUNDS = 10

Pair = Float[np.ndarray, " 2"]
Values = Float[np.ndarray, " n"]
Ways = Float[np.ndarray, "2 n"]


def _since_last(part: Forecaster) -> tuple[Ways, Values]:
    """Two ways from each forecast, and the time since the last value. NaN without one.

    The first is that value's residual, and the second undoes the trend since then. Together they
    lead to the last value.
    """
    panel, visits, position = part.visits.panel, part.visits, part.draws.position
    rows = panel.rows(position)
    seen = pd.DataFrame({"value": panel.modelled(position), "time": panel.time[rows]})
    value, time = seen.groupby(panel.subject[rows]).last().reindex(visits.subject).to_numpy().T
    drift = part.drift(np.where(np.isnan(time), visits.time, time))
    return np.array([value - part.summary[0, :, 0] + drift, -drift]), visits.time - time


class Correction(NamedTuple):
    """That of one feature.

    Attributes
    ----------
    shares
        How much of the last residual lasts, and how much of the trend since then is undone.
    gap
        After a longer time than this both fade, so that the model's own slope takes over.
    most
        A larger residual counts as only so large, as it may be an outlier's.
    stretch
        The factors of the interval's lower and upper side.
    """

    shares: tuple[float, ...] = (0.0, 0.0)
    gap: float = 1.0
    most: float = np.inf
    stretch: tuple[float, ...] = (1.0, 1.0)

    def _ways(self, part: Forecaster) -> Ways:
        ways, gap = _since_last(part)
        residual, back = np.nan_to_num(ways * self.gap / np.maximum(gap, self.gap))
        return np.array([residual.clip(-self.most, self.most), back])

    def _shift(self, part: Forecaster) -> Values:
        return np.array(self.shares) @ self._ways(part)

    def apply(self, part: Forecaster, rows: Bool[np.ndarray, " n"]) -> None:
        """Correct some of its forecasts."""
        part.adjust(rows, self._shift(part)[rows], np.array(self.stretch))

    @classmethod
    def learn(cls, part: Forecaster, last: Panel, tails: Pair) -> "Correction":
        """From forecasts of each subject's last visit, and what was measured there."""
        rows, value = last.rows(part.draws.position), last.modelled(part.draws.position)
        who, found = last.subject[rows], cls()
        if np.isfinite(gaps := _since_last(part)[1][who]).sum() >= LEAST_VALUES:
            found = cls(gap=float(np.nanmedian(gaps)))
            found = found._replace(most=np.quantile(np.abs(found._ways(part)[0, who]), 0.975))
            errors = value - part.summary[0, who, 0]
            found = found._replace(shares=_slopes(found._ways(part)[:, who], errors))
        if len(who) < max(LEAST_VALUES, 1 / tails[0] - 1):
            return found
        errors = value - part.centre[who] - found._shift(part)[who]
        reach = errors / (part.summary[1:, who, 0] - part.centre[who])
        reach[last.side[rows] == [[1], [-1]]] = 0  # Beyond the other side's limit is no miss.
        rank = min(int(np.ceil((len(who) + 1) * tails[1])), len(who))
        return found._replace(stretch=tuple(np.sort(reach)[:, rank - 1].clip(1)))


def _slope(x: Values, y: Values) -> float:
    """Through the origin, from 0 to 1, and shrunk to 0 as far as chance could have made it."""
    if (product := x @ y) <= 0:
        return 0.0
    slope = product / (x @ x)
    variance = np.sum((x * (y - slope * x)) ** 2) / (x @ x) ** 2
    return float(np.clip(slope - variance / slope, 0, 1))


def _slopes(ways: Ways, errors: Values) -> tuple[float, ...]:
    """Each way's ``_slope`` on what the other leaves, by backfitting."""
    slopes = np.zeros(len(ways))
    for k in [*range(len(ways))] * N_ROUNDS:
        slopes[k] = 0
        slopes[k] = _slope(ways[k], errors - slopes @ ways)
    return tuple(slopes)


def _backtest(clustering: Clustering, chosen: list[int], tails: Pair) -> dict[int, Correction]:
    fitted = clustering.posterior.panel
    repeated = np.unique(fitted.subject[fitted.time < last_measured(fitted)[fitted.subject]])
    if len(repeated) < LEAST_VALUES:
        return dict.fromkeys(chosen, Correction())
    panel = fitted.take(np.random.default_rng(0).permutation(repeated)[:MOST_SUBJECTS])
    visits = Appointments(panel, np.arange(len(panel.ids)), last_measured(panel), pd.DataFrame())
    held = panel.time == visits.time[panel.subject]
    earlier = visits._replace(panel=keep_measurements(panel, ~held))
    parts, _ = predict_features(clustering, earlier, visits.varying(), chosen, tails)
    last = keep_measurements(panel, held)
    return {k: Correction.learn(part, last, tails) for k, part in parts.items()}


_FOUND: WeakKeyDictionary[Clustering, dict[tuple[int, float], Correction]] = WeakKeyDictionary()


def corrections(clustering: Clustering, chosen: list[int], tails: Pair) -> dict[int, Correction]:
    """Those of the continuous features, by position. Each is found once."""
    features, known = clustering.posterior.panel.schema.features, _FOUND.setdefault(clustering, {})
    chosen = [k for k in chosen if features[k].entry.continuous]
    if new := [k for k in chosen if (k, tails[0]) not in known]:
        known |= {(k, tails[0]): each for k, each in _backtest(clustering, new, tails).items()}
    return {k: known[k, tails[0]] for k in chosen}
