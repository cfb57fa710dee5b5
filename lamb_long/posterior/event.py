"""The draws of a joint fit's hazards, as labelled arrays."""

import numpy as np

from ..data import Panel
from ..kernels.mcmc.chain import GroupRecord
from ..kernels.model.state import Effects
from ..model.hazard import log_baseline, trend
from .draws import SAMPLE, Draws, labelled


def with_hazards(draws: Draws, panel: Panel, record: GroupRecord, states: Effects) -> Draws:
    """Add the event's group: what does not depend on the factors' orientation, and its snapshots.

    The baseline in ``posterior`` is that of a subject with average factors and covariates.
    """
    schema, event, fates = panel.schema, panel.schema.event, panel.fates
    assert event is not None and fates is not None
    means = np.asarray(record.population, float)
    population, baseline = means[:, :, 0], means[..., 0].mT @ trend(event)
    baseline += log_baseline(event, np.asarray(record.varying_effects, float))
    levels: dict[str, np.ndarray] = {}
    ratios, spreads = {}, {}
    for c, cause in enumerate(event.causes):
        spreads[cause] = np.asarray(record.effect_sd, float)[:, :, 0, c]
        levels |= {
            f"{cause}: piece {j + 1}": baseline[:, :, c, j] for j in range(baseline.shape[3])
        }
        for k, term in enumerate(schema.baseline, 1):
            if term.name in event.terms:
                ratios[f"{cause}: {term.name}"] = population[:, :, c, k] / term.scale
    named = {"log_baseline_hazard": levels, "log_hazard_ratio": ratios, "log_hazard_sd": spreads}
    posterior = draws.posterior.assign(
        {name: labelled(columns, f"{name}_of") for name, columns in named.items() if columns}
    )
    units = np.log(event.rates)[fates.cause[fates.cause > 0] - 1].sum()
    posterior["total_log_likelihood"] = SAMPLE, posterior["total_log_likelihood"].values + units
    snapshots = draws.snapshots.assign(
        hazard_coefficients=(
            ("snapshot", "cause", "hazard_term", "regressor"),
            states.coefficients.swapaxes(1, 2),
        ),
        hazard_baseline=(
            ("snapshot", "cause", "piece"),
            log_baseline(event, np.asarray(states.varying_effects)),
        ),
    )
    return draws._replace(posterior=posterior, snapshots=snapshots)
