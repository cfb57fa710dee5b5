"""From coefficients to the table of effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from ...data.messages.phrases import listing
from ..effects import DIFFERENCE, METHODS, Effects
from .maximum import PRIOR_SD
from .sample import Sample

Table = Float[np.ndarray, "terms K-1"]


class Estimates(NamedTuple):
    """Contrasts with the reference: differences, or the logs of ratios."""

    values: Table
    variances: Table
    separated: Bool[np.ndarray, "terms K-1"] | bool = False
    df: Table | float = np.inf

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


def tabulate(
    sample: Sample,
    fitted: Fitted,
    terms: Sequence[str],
    measure: str,
    subject: str,
    notes: Sequence[str] = (),
    of_membership: bool = False,
) -> Effects:
    """Add the doubt about the probabilities, and give every cluster but the reference a row."""
    corrected, naive = fitted[:2]
    if corrected.values.size and np.isfinite(corrected.values).all():
        doubt = np.array([sample.doubt(row) for row in corrected.values])
        corrected = corrected._replace(variances=corrected.variances + doubt)
    with np.errstate(over="ignore"):
        found = [x for part in (corrected, naive) for x in (part.values, *part.interval())]
        found = found if measure == DIFFERENCE else [np.exp(x) for x in found]
    columns = {
        **dict(zip(("estimate", "lower", "upper"), found[:3], strict=True)),
        "p_value": corrected.p_values(),
        "joint_p_value": np.reshape(fitted.joint, (-1, 1)),
        "uncorrected": found[3],
        "uncorrected_lower": found[4],
        "uncorrected_upper": found[5],
        "separated": corrected.separated,
    }
    count = sample.classes.probabilities.shape[1]
    reference = int(sample.clusters[0]) if len(sample.clusters) else 0
    others, cells = np.delete(np.arange(count), reference), {}
    for name, values in columns.items():
        full = np.full((len(terms), count), False if name == "separated" else np.nan)
        full[:, sample.clusters[1:]] = values
        cells[name] = full[:, others].ravel()
    index = pd.MultiIndex.from_product([terms, sample.names[others]], names=["term", "cluster"])
    table = pd.DataFrame(cells, index)
    return Effects(
        table,
        measure,
        sample.names.tolist()[reference],
        fitted.p_value,
        fitted.test,
        int(sample.used.sum()),
        METHODS[sample.classes.kind],
        (*notes, *sample.notes, *_separation(table)),
        subject,
        () if of_membership else sample.covariates,
        sample.names,
        of_membership,
    )
