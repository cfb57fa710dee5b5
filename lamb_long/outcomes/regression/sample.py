"""The subjects, clusters and covariates that enter a regression, and why others do not."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ...analysis.classes import Classes
from ...analysis.findings import Findings
from ...data.features.covariates import covariate_levels
from ...data.messages.phrases import counted, listing, quoted
from ...data.parsing.cells import NO_SPREAD
from ...data.parsing.levels import are_dates, words_in
from ...data.parsing.placeholders import doubt_numbers
from ...data.reading.options import as_list
from ...data.table import tidy
from ...errors import InputError
from ...posterior.modes import least_size
from ..columns import Outcomes


class Term(NamedTuple):
    """A column of the design: ``scale`` units of a number, or a level against the ``baseline``."""

    covariate: str
    name: str
    scale: float
    baseline: str | None = None


class _Column(NamedTuple):
    name: str
    levels: tuple[str, ...]
    values: Float[np.ndarray, " N"]


@dataclass(frozen=True, eq=False)
class Sample:
    """What a regression is fitted to.

    Attributes
    ----------
    names
        What all the fit's clusters are called.
    used
        Which of the fit's subjects these are.
    clusters
        The clusters that are compared, from 0, with the reference first.
    design
        The terms, centred. Numbers are divided by two sds, which puts them on the scale of levels.
    """

    classes: Classes
    names: pd.Index
    used: Bool[np.ndarray, " N"]
    clusters: Int[np.ndarray, " K"]
    design: Float[np.ndarray, "n terms"]
    terms: tuple[Term, ...]
    covariates: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def assigned(self) -> Float[np.ndarray, "n K"]:
        """The labels, as if they were certain."""
        return (self.classes.labels[self.used, None] == self.clusters).astype(float)

    @property
    def evidence(self) -> Float[np.ndarray, "n K"]:
        """The likelihood of each subject's measurements in each cluster, up to a factor."""
        chances = self.classes.probabilities[:, self.clusters]
        return (chances[self.used] + 1e-12 * self.assigned) / (chances.mean(0) + 1e-12)

    def doubt(self, contrasts: Float[np.ndarray, " K-1"]) -> Float[np.ndarray, " K-1"]:
        """What doubt about the probabilities adds to the variance of these contrasts."""
        values = np.zeros(self.classes.probabilities.shape[1])
        values[self.clusters[1:]] = contrasts
        return self.classes.doubt(values, self.clusters[0])[self.clusters[1:]]


def check_names(option: str, given: object, taken: Sequence[str] = ()) -> list[str]:
    """One column or several, none of them twice or among those with another role."""
    names = [] if given is None else as_list(given)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must name columns, as in {option}=['age', 'sex'].")
    for k, name in enumerate(names):
        if tidy(name) in map(tidy, [*taken, *names[:k]]):
            raise InputError(f"Column {name!r} is already in this model. Remove it from {option}.")
    return names


def _read(outcomes: Outcomes, name: str) -> tuple[_Column, list[str]]:
    cells = outcomes.filled_cells(name, "a covariate")
    if are_dates(words_in(cells)):
        raise InputError(f"Covariate {name!r} holds dates. Convert it to a number, such as an age.")
    if levels := covariate_levels(cells.take(np.flatnonzero(cells.present))):
        return _Column(name, levels, outcomes.level_codes(cells, levels)), []
    values, rows = outcomes.per_subject(cells, cells.as_numbers()), np.flatnonzero(cells.present)
    caution = doubt_numbers(cells, outcomes.subject[rows], cells.numbers[rows])
    return _Column(name, (), values), [caution] if caution else []


def _design(columns: Sequence[_Column], used: np.ndarray) -> tuple[np.ndarray, tuple[Term, ...]]:
    parts, terms = [np.empty((used.sum(), 0))], []
    for name, levels, values in columns:
        values = values[used]
        if np.ptp(values) < NO_SPREAD:
            raise InputError(
                f"Covariate {name!r} has the same value for all the {len(values):,} subjects who "
                "can be compared. Leave it out."
            )
        if levels:
            first, *codes = np.unique(values).astype(int)
            parts.append((values[:, None] == np.array(codes)).astype(float))
            terms += [Term(name, f"{name}[{levels[code]}]", 1.0, levels[first]) for code in codes]
        else:
            parts.append(values[:, None] / (2 * values.std()))
            terms.append(Term(name, name, 2 * values.std()))
    return np.hstack([parts[0], *(part - part.mean(0) for part in parts[1:])]), tuple(terms)


def _check_rank(sample: Sample, with_clusters: bool) -> None:
    n = len(sample.design)
    fixed = sample.assigned if with_clusters else np.ones((n, 1))
    matrix = np.c_[fixed, sample.design]
    if sample.terms and n <= matrix.shape[1]:
        raise InputError(
            f"{counted(n, 'subject')} are too few for {counted(len(sample.terms), 'term')} of "
            f"{quoted(sample.covariates)}. Leave out covariates, or merge their levels."
        )
    triangle = np.asarray(np.linalg.qr(matrix / np.sqrt(n), mode="r"))
    names = ["the clusters" if with_clusters else ""] * fixed.shape[1]
    names += [repr(term.name) for term in sample.terms]
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < 1e-6):
        weights = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        partners = dict.fromkeys(names[j] for j in range(k) if names[j] and abs(weights[j]) > 1e-5)
        raise InputError(
            f"Covariate {names[k]} is collinear with {listing(list(partners))}, so their effects "
            "cannot be told apart. Leave it out."
        )


def _find_reference(names: list[Hashable], reference: object) -> int:
    """Its position. True and 1 are equal in Python, but neither stands for the other here."""
    given = reference.item() if isinstance(reference, np.generic) else reference
    numbered = list(map(repr, names)) == [str(k + 1) for k in range(len(names))]
    if isinstance(given, Integral if numbered else str | Real):
        for k, name in enumerate(names):
            if name == given and isinstance(name, bool) == isinstance(given, bool):
                return k
    choices = f"one of {listing(list(map(repr, names)), 12)}"
    if numbered:
        choices = f"a cluster from 1 to {len(names)}"
    raise InputError(f"reference must be {choices}, not {reference!r}.")


def _choose_clusters(
    fit: Findings, usable: Bool[np.ndarray, " N"], reference: object
) -> tuple[Int[np.ndarray, " K"], list[str]]:
    """The clusters with enough subjects, the reference first; and a note on the others."""
    classes, names = fit.classes, fit.cluster_index.tolist()
    count, least = classes.probabilities.shape[1], max(least_size(int(usable.sum())), 2)
    sizes = np.bincount(classes.labels[usable], minlength=count)
    clusters = np.flatnonzero(sizes >= least)
    reasons = {
        k: "is no class of its own in most draws, so its members count in the other clusters"
        if k in classes.dissolved
        else f"is too small, with {counted(sizes[k], 'subject')} where {least} are needed, so it "
        "is left out of the regression"
        for k in np.flatnonzero(sizes < least).tolist()
    }
    if reference is not None:
        if (first := _find_reference(names, reference)) in reasons:
            raise InputError(
                f"Cluster {names[first]!r} {reasons[first]}. Choose another reference."
            )
        clusters = clusters[np.argsort(clusters != first, kind="stable")]
    return clusters, [f"Cluster {names[k]!r} {reason}." for k, reason in reasons.items()]


def circular(fit: Findings, names: Sequence[str]) -> list[str]:
    """A caution for each column that the clusters were made from."""
    features = {tidy(feature.name) for feature in fit.panel.schema.features}
    return [
        f"{name!r} is a feature of the fit, so it is related to the clusters by construction, and "
        "the correction for misclassification does not hold."
        for name in names
        if tidy(name) in features
    ]


def gather(
    fit: Findings,
    outcomes: Outcomes,
    known: Bool[np.ndarray, " N"],
    covariates: Sequence[str],
    reference: object,
    with_clusters: bool = True,
) -> Sample:
    """Those of the ``known`` subjects who have every covariate and a cluster of some size.

    ``with_clusters`` says that the clusters will be regressors beside the covariates.
    """
    columns, notes, usable = [], circular(fit, covariates), known.copy()
    for name in covariates:
        column, cautions = _read(outcomes, name)
        lacking = usable & np.isnan(column.values)
        notes += cautions + outcomes.left_out(lacking, f"without {name!r}, from the regression")
        usable &= ~lacking
        columns.append(column)
    if not usable.any():
        raise InputError(" ".join([*notes, "Nobody is left. Check the covariates."]))
    clusters, remarks = _choose_clusters(fit, usable, reference)
    used = usable & np.isin(fit.classes.labels, clusters)
    design, terms = _design(columns if used.any() else (), used)
    notes += remarks
    sample = Sample(
        fit.classes, fit.cluster_index, used, clusters, design, terms, tuple(covariates), (*notes,)
    )
    if terms:
        _check_rank(sample, with_clusters)
    return sample
