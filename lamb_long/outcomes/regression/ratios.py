"""Odds ratios of an outcome's levels, and hazard ratios."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import stats

from ...data.outcomes.follow_up import FollowUp
from ..effects import HAZARD_RATIO, ODDS_RATIO, Effects
from .chances import Chances
from .hazards import Hazards, RiskSets
from .likelihoods import Levels, Likelihood
from .maximum import maximise
from .sample import Sample
from .solutions import solve, solve_imputed
from .tables import Fitted, tabulate

#: A likelihood, from the probabilities of the clusters, the covariates and ``imputed=``.
Model = Callable[..., Likelihood]


def _regress(
    sample: Sample, model: Model, constant: int | None, competing: Model | None = None
) -> Fitted:
    """Fit a model whose coefficients are those of the clusters, and then of the covariates.

    A ``competing`` event also tells of the cluster, and of who is still at risk.
    """
    chances, design, larger = Chances(sample), sample.design, np.c_[sample.design, sample.scores]
    prior, k, c = chances.values, len(sample.clusters) - 1, design.shape[1]
    if competing is not None:
        other = competing(prior, design if sample.two_step else larger)
        prior = other.scores(maximise(other).coefficients).posterior
    working = solve(sample, model(prior, larger), constant)
    gradients = np.zeros(working.shape, bool)
    gradients[:, k + c : k + larger.shape[1]] = True
    if sample.two_step:
        found = solve(sample, model(prior, design), constant, chances)
    else:
        imputed = model(working.scores.posterior, design, imputed=True)
        found = solve_imputed(sample, imputed, constant, chances, working)
    tested, doubt = np.zeros(found.shape, bool), np.zeros(found.shape)
    slopes = working.estimates(sample.df).values[:, gradients[0]]
    tested[:, :k] = True
    doubt[:, :k] = sample.doubt(found.estimates(sample.df).values[:, :k], slopes)
    found = found.widened(doubt)
    null = maximise(model(np.ones((len(design), 1)), design), constant)
    p_value, estimates = found.likelihood_ratio(sample, null, tested), found.estimates(sample.df)
    naive = solve(sample, model(sample.assigned, design), constant).estimates(sample.df)
    return Fitted(
        estimates.columns(0, k),
        naive.columns(0, k),
        [p_value] * found.shape[0],
        p_value,
        "Likelihood-ratio test of no difference between clusters",
        working.wald(sample, gradients),
        estimates.columns(k, k + c),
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
    fitted = _regress(sample, partial(Levels, codes=found, weights=sample.weights), constant=-1)
    subject = f"of {name} (relative to {levels[seen[0]]})"
    return tabulate(sample, fitted, terms, ODDS_RATIO, subject, notes)


def _cox(sample: Sample, follow_up: FollowUp, cause: int, efron: bool) -> Model | None:
    entries, times, causes = (x[sample.used] for x in follow_up.arrays)
    if len(sample.clusters) < 2 or not (causes == cause).any():
        return None
    return partial(Hazards, sets=RiskSets(entries, times, causes == cause, sample.weights, efron))


def hazard_ratios(sample: Sample, follow_up: FollowUp, cause: int, efron: bool) -> Effects:
    """Cox's regression, for the event (cause 1) or for those that compete with it (cause 2)."""
    model, other = (_cox(sample, follow_up, each, efron) for each in (cause, 3 - cause))
    fitted = Fitted.nothing(sample, 1) if model is None else _regress(sample, model, None, other)
    name = follow_up.names[cause - 1]
    return tabulate(sample, fitted, [name], HAZARD_RATIO, f"of {name}")


def proportional_hazards(sample: Sample, follow_up: FollowUp, efron: bool) -> float:
    """Grambsch and Therneau's test that the labels' hazard ratios do not drift with time's rank."""
    model = _cox(sample, follow_up, 1, efron)
    events = follow_up.causes[sample.used] == 1
    times = follow_up.times[sample.used][events]
    if model is None or not np.ptp(times):
        return np.nan
    likelihood = model(sample.assigned, sample.design)
    assert isinstance(likelihood, Hazards)
    if (fit := maximise(likelihood)).separated[: (k := len(sample.clusters) - 1)].any():
        return np.nan
    ranks, trend = stats.rankdata(times), np.zeros(len(events))
    trend[events] = ranks - np.average(ranks, weights=sample.weights[events])
    residuals = likelihood.schoenfeld(fit.coefficients) @ fit.covariance[:, :k]
    parts = (sample.weights * trend)[:, None] * residuals
    plain = fit.covariance[:k, :k] * (trend @ trend) / events.sum()
    return sample.wald(parts.sum(0), sample.sandwich(parts) if sample.robust else plain)


def robust_log_rank(sample: Sample, follow_up: FollowUp) -> float:
    """The score test of the labels in Cox's model, with the sandwich variance."""
    if (model := _cox(sample, follow_up, 1, False)) is None:
        return np.nan
    likelihood = model(sample.assigned, sample.design[:, :0])
    parts = sample.weights[:, None] * likelihood.scores(np.zeros(likelihood.shape[1])).values
    return sample.wald(parts.sum(0), sample.sandwich(parts - parts.mean(0)))
