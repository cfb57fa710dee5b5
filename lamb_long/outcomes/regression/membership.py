"""Who is in which cluster: membership as the response."""

from collections.abc import Sequence

import numpy as np

from ...data.messages.phrases import counted
from ...data.outcomes.columns import Outcomes
from ...data.table import tidy
from ...errors import InputError
from ..effects import ODDS_RATIO, Effects
from ..inputs import Cohort, Request
from .chances import Chances
from .gathering import check_names, gather
from .likelihoods import Membership
from .maximum import maximise
from .sample import Sample
from .solutions import Solution, at_least, solve, solve_imputed
from .tables import Estimates, Fitted, tabulate

#: With fewer subjects than this for each term, a cluster's odds ratios are exaggerated.
SUBJECTS_A_TERM = 5


def _per_unit(sample: Sample, found: Solution) -> Estimates:
    values, variances, separated, df = found.estimates(sample.df).columns(1, None).per_unit(sample)
    return Estimates(values.T, variances.T, np.transpose(separated), df)


def _doubt(sample: Sample, chances: Chances, found: Solution) -> np.ndarray:
    """Log odds are about the differences in the covariates' means, over their covariance."""
    q, x = chances.values, sample.design
    sums = q.T @ x
    within = (x.T @ x - sums.T @ (sums / np.maximum(q.sum(0), 1e-12)[:, None])) / len(x)
    slopes = np.linalg.pinv(within, hermitian=True) @ chances.gradients.slopes.T
    doubt = sample.doubt(found.estimates(sample.df).values[:, 1:].T, slopes)
    return np.c_[np.zeros(found.shape[0]), doubt.T]


def _floored(sample: Sample, found: Solution) -> Solution:
    """With at least the variance that doubt about the clusters would add if there were no effect.

    Odds that are far from 1 by chance leave few subjects in doubt, and so look too sure. Near 1,
    the variance grows by the same factor as that of a difference in means, which is linear.
    """
    q, weights, k = sample.probabilities, sample.weights, len(sample.clusters)
    solver, sizes = sample.solver(np.c_[q, sample.scores]), weights @ q
    means = solver[:k] + (q.T * weights) @ sample.scores / sizes[:, None] @ solver[k:]
    known = weights**2 @ q / sizes**2
    factors = ((means[1:] - means[0]) ** 2).sum(1) / (known[1:] + known[0])
    roots = np.repeat(np.sqrt(factors), found.shape[1])
    least = found.fit.covariance * (np.outer(roots, roots) - sample.robust)
    return found._replace(covariance=at_least(found.covariance, least))


def _regress(sample: Sample) -> Fitted:
    chances, imputed, names = Chances(sample), not sample.two_step, sample.covariates
    evidence = chances.values if imputed else sample.evidence
    model = Membership(evidence, sample.design, sample.weights, imputed)
    if imputed:
        found = _floored(sample, solve_imputed(sample, model, 0, chances))
    else:
        found = solve(sample, model, 0)
    found = found.widened(_doubt(sample, chances, found))

    def test(without: Sequence[str]) -> float:
        gone = np.array([term.covariate in without for term in sample.terms])
        smaller = maximise(
            Membership(evidence, sample.design[:, ~gone], sample.weights, imputed), 0
        )
        return found.likelihood_ratio(sample, smaller, np.tile([False, *gone], (model.shape[0], 1)))

    joint = {name: test([name]) for name in names}
    naive = solve(sample, Membership(sample.assigned, sample.design, sample.weights), 0)
    return Fitted(
        _per_unit(sample, found),
        _per_unit(sample, naive),
        [joint[term.covariate] for term in sample.terms],
        joint[names[0]] if len(names) == 1 else test(names),
        "Likelihood-ratio test that no covariate predicts the cluster",
        chances.gradients.p_value(sample),
    )


def _cautions(sample: Sample) -> list[str]:
    adjusted = {tidy(covariate.name) for covariate in sample.cohort.panel.schema.covariates}
    notes = [
        f"The fit adjusted the measurements for {name!r}, so the clusters are groups among "
        "subjects who are alike in it. It can still predict them. But the fit took it to be "
        "unrelated to them, so where they overlap its odds ratios may be too near 1."
        for name in sample.covariates
        if tidy(name) in adjusted
    ]
    sizes, count = sample.assigned.sum(0).astype(int), len(sample.terms)
    return notes + [
        f"Cluster {name!r} has only {counted(size, 'subject')} for {counted(count, 'term')}, so "
        "its odds ratios may be exaggerated. Use fewer covariates, or a coarser cut."
        for name, size in zip(sample.cohort.names[sample.clusters], sizes, strict=True)
        if size < SUBJECTS_A_TERM * count and len(sizes) > 1
    ]


def predictors(cohort: Cohort, outcomes: Outcomes, covariates: object, request: Request) -> Effects:
    """The odds of each cluster against the reference, for a unit or a level of each covariate."""
    if not (names := check_names("covariates", covariates)):
        raise InputError("Name at least one covariate, as in covariates=['age', 'sex'].")
    everyone = np.ones(len(outcomes.ids), bool)
    sample = gather(cohort, outcomes, everyone, names, request)
    terms = [term.name for term in sample.terms]
    fitted = _regress(sample) if len(sample.clusters) > 1 else Fitted.nothing(sample, len(terms))
    notes = [*_cautions(sample), *outcomes.notes]
    units = dict.fromkeys(
        f"{name} per unit" if baseline is None else f"{name} relative to {baseline}"
        for name, _, _, baseline in sample.terms
    )
    subject = f"of membership ({'; '.join(units)})"
    return tabulate(sample, fitted, terms, ODDS_RATIO, subject, notes, of_membership=True)
