"""Numbered batches or sites, which a slope does not adjust for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.polynomial.chebyshev import chebvander
from scipy import special

from ..messages.phrases import quoted
from ..messages.remedies import remedy
from ..panel.arrays import Panel
from ..panel.ranges import numeric_covariates
from ..parsing.values import MAX_LEVELS
from .audit import Audit, Finding

#: The chance of a warning about a covariate whose effects are slopes.
P_VALUE = 1e-3
#: The share of a feature's remaining variance that the levels must explain.
LEAST_SHARE = 0.05
#: With more values than this it may be an age, so no smooth curve may explain the differences.
MOST_ON_A_LINE, CURVE_DEGREE = 8, 3
#: Groups have so many subjects on average.
LEAST_A_LEVEL = 4
#: The evidence about a feature comes from the subjects of about this many measurements.
MOST_VALUES = 30_000


def numbered_groups(audit: Audit) -> Iterator[Finding]:
    """Warn of a covariate of whole numbers whose groups differ in ways that a slope leaves."""
    if audit.roles.fitted:
        return
    panel = audit.panel
    for name, values in numeric_covariates(panel):
        codes = np.unique(values.value)
        if not 2 < len(codes) <= MAX_LEVELS or (codes % 1).any():
            continue
        p_values = {
            feature.name: _lack_of_fit(panel, index, name, codes)
            for index, feature in enumerate(panel.schema.features)
            if name in feature.terms and feature.entry.values != "unordered"
        }
        if found := [feature for feature, p in p_values.items() if p < P_VALUE / len(p_values)]:
            yield Finding(
                f"Covariate {name!r} is taken as a slope, but its {len(codes)} values differ in "
                f"{quoted(found)} in ways that a slope leaves, which can create false clusters. "
                "If it numbers groups, such as batches or sites, give "
                f"{remedy('levels', {name: [int(code) for code in codes]})}."
            )


def _left(design: Float[np.ndarray, "n p"], y: Float[np.ndarray, " n"]) -> tuple[np.ndarray, int]:
    """The residuals of least squares, and the design's rank."""
    weights, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-9)
    return y - design @ weights, int(rank)


def _lack_of_fit(panel: Panel, index: int, name: str, codes: Float[np.ndarray, " k"]) -> float:
    """The p-value of an F test of levels against a slope; 1 if the levels explain little."""
    schema, feature, span = panel.schema, panel.schema.features[index], panel.rows(index)
    kept = np.flatnonzero(panel.subject[span] % -(-(span.stop - span.start) // MOST_VALUES) == 0)
    rows, y = span.start + kept, panel.modelled(index)[kept]
    if len(rows) <= len(codes):
        return 1.0
    if feature.entry.size is not None:
        y = np.log((y + 0.5) / panel.size[rows])
    terms = schema.baseline + schema.varying
    names, subject = [term.name for term in terms], panel.subject[rows]
    columns = np.hstack([panel.baseline[subject], panel.varying[rows]])
    own = names.index(name)
    raw = columns[:, own] * terms[own].scale + terms[own].center
    level: Int[np.ndarray, " n"] = np.searchsorted((codes[1:] + codes[:-1]) / 2, raw)
    used = columns[:, [names.index(term) for term in feature.terms]]
    y = _left(np.hstack([feature.trend.basis(panel.time[rows]), used]), y)[0]

    # A subject counts once at each level, and a stray one no more than its neighbours.
    means = pd.Series(y).groupby([subject, level]).mean()
    who, level = (means.index.get_level_values(k).to_numpy() for k in (0, 1))
    y = np.clip(means.to_numpy(), *np.quantile(means, [0.025, 0.975]))
    if len(y) < LEAST_A_LEVEL * len(codes):
        return 1.0
    degree = 1 if len(codes) <= MOST_ON_A_LINE else max(CURVE_DEGREE, len(codes) // MOST_ON_A_LINE)
    curve = chebvander(np.interp(codes, codes[[0, -1]], [-1, 1]), degree)[level]
    table, df = np.column_stack([y, curve, np.eye(len(codes))[level]]), len(y)
    if 2 * len(y) > 3 * len(np.unique(who)):  # Subjects change level, so each is its own control.
        table = table - pd.DataFrame(table).groupby(who).transform("mean").to_numpy()
        df -= len(np.unique(who))
    by_curve, few = _left(table[:, 1 : degree + 2], table[:, 0])
    by_level, many = _left(table[:, degree + 2 :], table[:, 0])
    total, left = by_curve @ by_curve, by_level @ by_level
    if (
        many <= few
        or df <= many
        or total < 1e-12 * df * y.var()
        or left >= (1 - LEAST_SHARE) * total
    ):
        return 1.0
    return float(special.betainc((df - many) / 2, (many - few) / 2, left / total))
