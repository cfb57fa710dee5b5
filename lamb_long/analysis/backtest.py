"""How much wider the model's intervals had to be, to hold the fitted subjects' last visits.

A trend with independent noise is too sure of the future when courses bend or wander. So each
subject's last visit is forecast from its earlier ones, and each side of a continuous feature's
interval is stretched until it misses no more than its share, as in conformal prediction.
"""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data.outcomes.follow_up import last_measured
from ..posterior.clustering import Clustering
from .appointments import Appointments
from .histories import keep_measurements
from .predictive import predict_features

MOST_SUBJECTS = 500

Pair = Float[np.ndarray, " 2"]

_FOUND: WeakKeyDictionary[Clustering, dict[tuple[int, float], Pair]] = WeakKeyDictionary()


def _backtest(clustering: Clustering, chosen: list[int], tails: Pair) -> dict[int, Pair]:
    """A feature with too few values to expect one miss keeps its intervals."""
    fitted, found = clustering.posterior.panel, dict.fromkeys(chosen, np.ones(2))
    repeated = np.unique(fitted.subject[fitted.time < last_measured(fitted)[fitted.subject]])
    if len(repeated) * tails[0] < 1:
        return found
    panel = fitted.take(np.random.default_rng(0).permutation(repeated)[:MOST_SUBJECTS])
    visits = Appointments(panel, np.arange(len(panel.ids)), last_measured(panel), pd.DataFrame())
    held = panel.time == visits.time[panel.subject]
    earlier, last = (
        visits._replace(panel=keep_measurements(panel, ~held)),
        keep_measurements(panel, held),
    )
    for k, part in predict_features(clustering, earlier, visits.varying(), chosen, tails)[
        0
    ].items():
        who, side = last.subject[last.rows(k)], last.side[last.rows(k)]
        if len(who) * tails[0] >= 1:
            centre = part.centre[who]
            reach = (last.modelled(k) - centre) / (part.summary[1:, who, 0] - centre)
            reach[side == [[1], [-1]]] = 0  # Beyond the other side's limit, it is no miss on this.
            found[k] = np.quantile(reach, tails[1], axis=1).clip(1)
    return found


def widenings(clustering: Clustering, chosen: list[int], tails: Pair) -> dict[int, Pair]:
    """The factors of each continuous feature's lower and upper side. They are found once."""
    features, known = clustering.posterior.panel.schema.features, _FOUND.setdefault(clustering, {})
    chosen = [k for k in chosen if features[k].entry.continuous]
    if new := [k for k in chosen if (k, tails[0]) not in known]:
        known |= {(k, tails[0]): pair for k, pair in _backtest(clustering, new, tails).items()}
    return {k: known[k, tails[0]] for k in chosen}
