"""Odds ratios of an outcome's levels, and hazard ratios."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ..effects import HAZARD_RATIO, ODDS_RATIO, Effects
from .likelihoods import Hazards, Levels, Likelihood
from .maximum import Maximum, likelihood_ratio, maximise
from .membership import Chances
from .sample import Sample
from .tables import Estimates, Fitted, tabulate


def _regress(
    sample: Sample, model: Callable[[Float[np.ndarray, "n K"]], Likelihood], constant: int | None
) -> Fitted:
    """Fit a model of the outcome, whose first coefficients are those of the clusters."""
    chances = Chances(sample)
    likelihood = model(chances.values)
    fit, naive = maximise(likelihood, constant), maximise(model(sample.assigned), constant)
    carried = chances.carried(lambda other: fit.covariance @ model(other)(fit.coefficients).score)
    p_value = likelihood_ratio(fit, maximise(model(np.ones((len(sample.design), 1))), constant))

    def contrasts(fit: Maximum, covariance: np.ndarray) -> Estimates:
        parts = fit.coefficients, np.diag(covariance), fit.separated
        return Estimates(
            *(x.reshape(likelihood.shape)[:, : len(sample.clusters) - 1] for x in parts)
        )

    return Fitted(
        contrasts(fit, fit.covariance + carried),
        contrasts(naive, naive.covariance),
        [p_value] * likelihood.shape[0],
        p_value,
        "Likelihood-ratio test of no difference between clusters",
    )


def odds_ratios(
    sample: Sample,
    name: str,
    codes: Float[np.ndarray, " N"],
    levels: Sequence[str],
    notes: Sequence[str],
) -> Effects:
    """The odds of each level against the first that occurs."""
    seen, found = np.unique(codes[sample.used].astype(int), return_inverse=True)
    terms = [f"{name}[{levels[code]}]" for code in seen[1:]]
    if len(sample.clusters) < 2 or not terms:
        return tabulate(sample, Fitted.nothing(sample, len(terms)), terms, ODDS_RATIO, "", notes)
    fitted = _regress(sample, lambda chances: Levels(chances, sample.design, found), constant=-1)
    subject = f"of {name} (relative to {levels[seen[0]]})"
    return tabulate(sample, fitted, terms, ODDS_RATIO, subject, notes)


def hazard_ratios(
    sample: Sample, name: str, times: Float[np.ndarray, " N"], events: Float[np.ndarray, " N"]
) -> Effects:
    """Cox's regression."""
    times, events = times[sample.used], events[sample.used]
    if len(sample.clusters) < 2 or not events.any():
        fitted = Fitted.nothing(sample, 1)
    else:
        fitted = _regress(sample, lambda q: Hazards(q, sample.design, times, events), None)
    return tabulate(sample, fitted, [name], HAZARD_RATIO, f"of {name}")
