"""Choosing the subjects, clusters and covariates of a regression, and saying why not others."""

from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.features.covariates import covariate_levels
from ...data.messages.phrases import counted, listing, quoted
from ...data.messages.remedies import remedy
from ...data.outcomes.columns import Outcomes, doubt_spellings
from ...data.parsing.cells import NO_SPREAD
from ...data.parsing.levels import are_dates, find_levels, words_in
from ...data.reading.options import as_list
from ...data.table import tidy
from ...errors import InputError
from ...posterior.modes import least_size
from ..cautions import circular, doubt_slope
from ..inputs import Cohort, Request
from .sample import Sample, Term

#: With fewer groups than this, errors by group are too small.
LEAST_GROUPS = 10


class _Column(NamedTuple):
    name: str
    levels: tuple[str, ...]
    values: Float[np.ndarray, " N"]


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
        return _Column(name, levels, outcomes.level_codes(cells, levels)), doubt_spellings(cells)
    return _Column(name, (), outcomes.numbers(cells)), outcomes.far_values(cells)


def _design(
    columns: Sequence[_Column], used: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, tuple[Term, ...]]:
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
    return np.hstack(
        [parts[0], *(part - np.average(part, 0, weights) for part in parts[1:])]
    ), tuple(terms)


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
        nested, term = "", sample.terms[k - fixed.shape[1]]
        if "the clusters" in partners and term.baseline is not None:
            option = remedy("groups", term.covariate)
            nested = f" If it is a site or a family, take errors by it with {option}."
        raise InputError(
            f"Covariate {names[k]} is collinear with {listing(list(partners))}, so their effects "
            f"cannot be told apart. Leave it out.{nested}"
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
    cohort: Cohort, usable: Bool[np.ndarray, " N"], reference: object
) -> tuple[Int[np.ndarray, " K"], list[str]]:
    """The clusters with enough subjects, the reference first; and a note on the others."""
    classes, names = cohort.classes, cohort.names.tolist()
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


def read_sampling(
    outcomes: Outcomes, request: Request, known: Bool[np.ndarray, " N"]
) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, " N"], list[str]]:
    """Each subject's weight and group, and notes. The weight is 0 for those who lack either."""
    weights, groups, notes = known.astype(float), np.zeros(len(known)), []
    if (name := request.weights) is not None:
        cells = outcomes.filled_cells(name, "the sampling weights")
        weights *= np.nan_to_num(outcomes.numbers(cells))
        advice = "Give weights of 0 or more." + cells.as_missing(cells.numbers < 0)
        cells.refuse(cells.numbers < 0, "has negative weights", advice)
        notes += outcomes.far_values(cells, slips=False)
        notes += outcomes.left_out(known & (weights == 0), f"whose {name!r} is 0 or empty")
    if (name := request.groups) is not None:
        cells = outcomes.filled_cells(name, "the groups")
        groups = outcomes.level_codes(cells, find_levels(cells))
        notes += doubt_spellings(cells)
        notes += outcomes.left_out((weights > 0) & np.isnan(groups), f"without {name!r}")
        weights[np.isnan(groups)] = 0
    return weights, groups, notes


def _number_groups(name: str, codes: Float[np.ndarray, " n"]) -> tuple[np.ndarray, list[str]]:
    found, numbers = np.unique(codes, return_inverse=True)
    if len(found) < 2:
        raise InputError(
            f"All who can be compared are in one group of {name!r}, so errors cannot be taken "
            "between its groups. Leave out groups= (--groups)."
        )
    caution = (
        f"{name!r} has only {len(found)} groups, so the intervals may be too narrow. If each has "
        "members of several clusters, adjust for it instead."
    )
    return numbers, [caution] * (len(found) < LEAST_GROUPS)


def gather(
    cohort: Cohort,
    outcomes: Outcomes,
    known: Bool[np.ndarray, " N"],
    covariates: Sequence[str],
    request: Request,
    response: Float[np.ndarray, " N"] | None = None,
) -> Sample:
    """Those of the ``known`` subjects who have every covariate and a cluster of some size.

    If there is a ``response``, the clusters will be regressors beside the covariates.
    """
    weights, groups, notes = read_sampling(outcomes, request, known)
    columns, usable = [], weights > 0
    for name in covariates:
        column, cautions = _read(outcomes, name)
        lacking = usable & np.isnan(column.values)
        notes += circular(cohort.panel, name, column.values) + cautions
        notes += outcomes.left_out(lacking, f"without {name!r}, from the regression")
        usable &= ~lacking
        columns.append(column)
    if not usable.any():
        raise InputError(" ".join([*notes, "Nobody is left. Check the covariates."]))
    clusters, remarks = _choose_clusters(cohort, usable, request.reference)
    used = usable & np.isin(cohort.classes.labels, clusters)
    weights, numbers, labels = weights[used], None, cohort.classes.labels[used]
    design, terms = _design(columns if used.any() else (), used, weights)
    if used.any():
        weights = weights / weights.mean()
        for name, values in ((each.name, each.values) for each in columns if not each.levels):
            notes += doubt_slope(
                name, values[used], labels, None if response is None else response[used]
            )
        if request.groups is not None:
            numbers, cautions = _number_groups(request.groups, groups[used])
            notes += cautions
    parts = used, clusters, design, terms, tuple(covariates), weights, numbers, (*notes, *remarks)
    sample = Sample(cohort, request, *parts)
    if terms:
        _check_rank(sample, response is not None)
    return sample
