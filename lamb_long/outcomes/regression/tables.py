"""From coefficients to the table of effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from ...data.messages.phrases import listing
from ..effects import DIFFERENCE, Effects
from ..methods import MOST_INFLATION, Reliance, describe_method, doubt_method
from .maximum import PRIOR_SD
from .sample import Sample

Table = Float[np.ndarray, "terms K-1"]


class Estimates(NamedTuple):
    """Contrasts with the reference: differences, or the logs of ratios."""

    values: Table
    variances: Table
    separated: Bool[np.ndarray, "terms K-1"] | bool = False
    df: Table | float = np.inf

    def columns(self, first: int, end: int | None) -> "Estimates":
        """Some columns of a table whose coefficients share their df."""
        values, variances, separated = (np.asarray(x)[:, first:end] for x in self[:3])
        return Estimates(values, variances, separated, self.df)

    def times(self, factor: Float[np.ndarray, " columns"] | float) -> "Estimates":
        return self._replace(values=factor * self.values, variances=factor**2 * self.variances)

    def per_unit(self, sample: Sample) -> "Estimates":
        """In the covariates' own units, if the columns are their terms."""
        return self.times(1 / np.array([term.scale for term in sample.terms]))

    def shown(self, measure: str) -> list[Table]:
        """The estimates and the ends of their intervals, as differences or ratios."""
        with np.errstate(over="ignore"):
            found = [self.values, *self.interval()]
            return found if measure == DIFFERENCE else [np.exp(x) for x in found]

    def interval(self) -> tuple[Table, Table]:
        half = special.stdtrit(self.df, 0.975) * np.sqrt(self.variances)
        return self.values - half, self.values + half

    def p_values(self) -> Table:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * special.stdtr(self.df, -np.abs(self.values) / np.sqrt(self.variances))


class Fitted(NamedTuple):
    """A regression with and without the correction. ``joint`` has a p-value for each term."""

    corrected: Estimates
    uncorrected: Estimates
    joint: Sequence[float]
    p_value: float
    test: str
    gradient_p_value: float = np.nan
    #: The covariates' own effects, with a column for each of their terms.
    covariates: Estimates | None = None

    @classmethod
    def nothing(cls, sample: Sample, n_terms: int) -> "Fitted":
        blank = np.full((n_terms, len(sample.clusters[1:])), np.nan)
        return cls(Estimates(blank, blank), Estimates(blank, blank), [np.nan] * n_terms, np.nan, "")


def _separation(table: pd.DataFrame) -> list[str]:
    rows = [f"{term!r} in cluster {k!r}" for term, k in table.index[table["separated"]]]
    if not rows:
        return []
    return [
        f"Separation: the data put no bound on the ratio for {listing(rows)}, as when a cluster or "
        "the reference has no event, or nobody at some level. The figures shown are kept finite by "
        f"a normal prior with sd {PRIOR_SD} on the log ratio, so do not rely on their size. The "
        "likelihood-ratio test does not use that prior."
    ]


def _covariates(sample: Sample, fitted: Fitted, terms: Sequence[str], measure: str) -> pd.DataFrame:
    names = [] if fitted.covariates is None else [term.name for term in sample.terms]
    index = pd.MultiIndex.from_product([terms, names], names=["term", "covariate"])
    table = pd.DataFrame(np.nan, index, ["estimate", "lower", "upper", "p_value"])
    if fitted.covariates is not None and names:
        found = fitted.covariates.per_unit(sample)
        table[:] = np.stack([x.ravel() for x in (*found.shown(measure), found.p_values())], 1)
    return table


def _reliance(sample: Sample, fitted: Fitted, terms: Sequence[str]) -> Reliance:
    corrected, naive = fitted[:2]
    moved = np.abs(corrected.values - naive.values) > np.sqrt(naive.variances) + 1e-9
    vague = (corrected.variances > MOST_INFLATION * naive.variances) & (not sample.two_step)
    finite = ~np.asarray(corrected.separated | naive.separated)
    names = sample.cohort.names[sample.clusters[1:]].tolist()

    def rows(chosen: Bool[np.ndarray, "terms K-1"]) -> list[str]:
        return [
            f"{f'{terms[row]!r} in ' * (len(terms) > 1)}cluster {names[k]!r}"
            for row, k in np.argwhere(chosen & finite)
        ]

    return Reliance(fitted.gradient_p_value, rows(moved & ~vague), rows(vague))


def tabulate(
    sample: Sample,
    fitted: Fitted,
    terms: Sequence[str],
    measure: str,
    subject: str,
    notes: Sequence[str] = (),
    of_membership: bool = False,
) -> Effects:
    """Give every cluster but the reference a row."""
    corrected, naive, names = fitted.corrected, fitted.uncorrected, sample.cohort.names
    found = [*corrected.shown(measure), *naive.shown(measure)]
    columns = {
        **dict(zip(("estimate", "lower", "upper"), found[:3], strict=True)),
        "p_value": corrected.p_values(),
        "joint_p_value": np.reshape(fitted.joint, (-1, 1)),
        "uncorrected": found[3],
        "uncorrected_lower": found[4],
        "uncorrected_upper": found[5],
        "separated": corrected.separated | (naive.separated & (not sample.two_step)),
    }
    count = len(names)
    reference = int(sample.clusters[0]) if len(sample.clusters) else 0
    others, cells = np.delete(np.arange(count), reference), {}
    for name, values in columns.items():
        full = np.full((len(terms), count), False if name == "separated" else np.nan)
        full[:, sample.clusters[1:]] = values
        cells[name] = full[:, others].ravel()
    index = pd.MultiIndex.from_product([terms, names[others]], names=["term", "cluster"])
    table = pd.DataFrame(cells, index)
    reliance = _reliance(sample, fitted, terms)
    doubts = doubt_method(sample.request, reliance)
    return Effects(
        table,
        measure,
        names.tolist()[reference],
        fitted.p_value,
        fitted.test,
        int(sample.used.sum()),
        describe_method(sample.cohort, sample.request, measure == DIFFERENCE, reliance),
        (*notes, *sample.notes, *_separation(table), *doubts),
        reliance.gradient,
        _covariates(sample, fitted, terms, measure),
        subject,
        () if of_membership else sample.covariates,
        names,
        of_membership,
    )
