"""Who is in which cluster: membership as the response."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ...analysis.findings import Findings
from ...data.messages.phrases import counted
from ...data.table import tidy
from ...errors import InputError
from ..columns import Outcomes
from ..effects import ODDS_RATIO, Effects
from .likelihoods import Membership, Vector
from .maximum import Maximum, likelihood_ratio, maximise
from .sample import Sample, check_names, gather
from .tables import Estimates, Fitted, tabulate

#: With fewer subjects than this for each term, a cluster's odds ratios are exaggerated.
SUBJECTS_A_TERM = 5
#: In standard errors, the step of a numerical derivative.
STEP = 1e-3


class Chances:
    """The probabilities of the clusters given the measurements and also the covariates.

    A confounder predicts the cluster, so an adjusted regression must use these. The shares are
    estimated again even without one, as those with an outcome may be a selection.
    """

    def __init__(self, sample: Sample) -> None:
        self._model = Membership(sample.evidence, sample.design)
        self._fit = maximise(self._model, constant=0)
        self.values = self._model.posterior(self._fit.coefficients)

    def carried(
        self, estimate: Callable[[Float[np.ndarray, "n K"]], Vector]
    ) -> Float[np.ndarray, "p p"]:
        """The covariance that a function of the probabilities inherits from this regression."""
        variances, axes = np.linalg.eigh(self._fit.covariance)
        steps = STEP * (axes * np.sqrt(variances)).T
        moved = [estimate(self._model.posterior(self._fit.coefficients + step)) for step in steps]
        slopes = (np.array(moved) - estimate(self.values)) / STEP
        return slopes.T @ slopes


def _per_unit(sample: Sample, fit: Maximum) -> Estimates:
    values, variances, separated = (
        x.reshape(len(sample.clusters) - 1, -1)[:, 1:].T
        for x in (fit.coefficients, np.diag(fit.covariance), fit.separated)
    )
    scales = np.array([[term.scale] for term in sample.terms])
    return Estimates(values / scales, variances / scales**2, separated)


def _regress(sample: Sample) -> Fitted:
    def fit(evidence: np.ndarray, without: Sequence[str] = ()) -> Maximum:
        kept = [term.covariate not in without for term in sample.terms]
        return maximise(Membership(evidence, sample.design[:, kept]), constant=0)

    evidence, names = sample.evidence, sample.covariates
    full = fit(evidence)
    joint = {name: likelihood_ratio(full, fit(evidence, [name])) for name in names}
    return Fitted(
        _per_unit(sample, full),
        _per_unit(sample, fit(sample.assigned)),
        [joint[term.covariate] for term in sample.terms],
        joint[names[0]] if len(names) == 1 else likelihood_ratio(full, fit(evidence, names)),
        "Likelihood-ratio test that no covariate predicts the cluster",
    )


def _cautions(fit: Findings, sample: Sample) -> list[str]:
    adjusted = {tidy(covariate.name) for covariate in fit.panel.schema.covariates}
    notes = [
        f"The fit adjusted for {name!r}, which removes its effect from the clusters. So an odds "
        "ratio near 1 is expected, and is no evidence. To see its effect, fit without it."
        for name in sample.covariates
        if tidy(name) in adjusted
    ]
    sizes, count = sample.assigned.sum(0).astype(int), len(sample.terms)
    return notes + [
        f"Cluster {name!r} has only {counted(size, 'subject')} for {counted(count, 'term')}, so "
        "its odds ratios may be exaggerated. Use fewer covariates, or a coarser cut."
        for name, size in zip(sample.names[sample.clusters], sizes, strict=True)
        if size < SUBJECTS_A_TERM * count and len(sizes) > 1
    ]


def predictors(fit: Findings, outcomes: Outcomes, covariates: object, reference: object) -> Effects:
    """The odds of each cluster against the reference, for a unit or a level of each covariate."""
    if not (names := check_names("covariates", covariates)):
        raise InputError("Name at least one covariate, as in covariates=['age', 'sex'].")
    everyone = np.ones(len(outcomes.ids), bool)
    sample = gather(fit, outcomes, everyone, names, reference, with_clusters=False)
    terms = [term.name for term in sample.terms]
    fitted = _regress(sample) if len(sample.clusters) > 1 else Fitted.nothing(sample, len(terms))
    notes = [*_cautions(fit, sample), *outcomes.notes]
    units = dict.fromkeys(
        f"{name} per unit" if baseline is None else f"{name} relative to {baseline}"
        for name, _, _, baseline in sample.terms
    )
    subject = f"of membership ({'; '.join(units)})"
    return tabulate(sample, fitted, terms, ODDS_RATIO, subject, notes, of_membership=True)
