"""What a feature's values say about its tails, volatility and limits.

None of it can tell clusters from their absence. Each rule asks for a departure that is both
beyond chance and large enough to matter, so that well-behaved data are left alone.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..checks.piles import LEAST_PILE, LEAST_PILE_SHARE
from .residuals import Within

Values = Float[np.ndarray, " n"]

TAIL_DF = np.array([[2.0], [4.0], [8.0]])
#: A t must gain this much log likelihood over a normal: in all, and for each degree of freedom.
LEAST_TAIL_GAIN, LEAST_TAIL_GAIN_EACH = 10.0, 0.02
#: Volatility counts if subjects' log residual sds have at least this sd.
LEAST_VOLATILITY = 0.3
LEAST_SUBJECTS = 20
PILE_RATIO, PILE_P_VALUE = 1.5, 0.01


def has_heavy_tails(value: Values, within: Within, volatile: bool) -> bool:
    """Whether a t fits the residuals clearly better than a normal."""
    squares, weight = within.residuals(value) ** 2, within.freedom[within.informative]
    if volatile:
        subject = within.subject[within.informative]
        own = (
            np.bincount(subject, weight * squares)[subject] / np.bincount(subject, weight)[subject]
        )
        squares = np.divide(squares, own, np.zeros_like(own), where=own > 0)
    # Exact fits come from rounding, and would look like a sharp peak with heavy tails.
    squares, weight = squares[squares > 0], weight[squares > 0]
    if (df := weight.sum()) < LEAST_SUBJECTS:
        return False
    squares = squares / (weight @ squares / df)
    variance = np.full(TAIL_DF.shape, np.median(squares))
    for _ in range(10):
        weights = weight * (TAIL_DF + 1) / (TAIL_DF + squares / variance)
        variance = (weights @ squares / weights.sum(1))[:, None]
    height = special.gammaln((TAIL_DF + 1) / 2) - special.gammaln(TAIL_DF / 2)
    shape = (TAIL_DF + 1) / 2 * np.log1p(squares / (TAIL_DF * variance))
    gain = ((height - np.log(TAIL_DF * variance / 2) / 2 + 0.5 - shape) @ weight).max()
    return bool(gain > max(LEAST_TAIL_GAIN, LEAST_TAIL_GAIN_EACH * df))


def _normal_scores(values: Values, strata: Int[np.ndarray, " n"]) -> Values:
    """Normal scores of the ranks within each stratum. Ties share a score."""
    scores = np.zeros(len(values))
    for chosen in np.unique(strata)[:, None] == strata:
        ordered = np.sort(values[chosen])
        rank = sum(np.searchsorted(ordered, values[chosen], side) for side in ("left", "right"))
        scores[chosen] = special.ndtri(rank / (2 * len(ordered)))
    return scores


def volatility_p_value(
    value: Values,
    subject: Int[np.ndarray, " n"],
    basis: Float[np.ndarray, "n b"],
    varying: Float[np.ndarray, "n v"],
) -> float:
    """Test whether a subject's odd and even visits are alike in their spread. 1 if they hardly are.

    An outlier lies in one half only, so heavy tails do not pass for volatility.
    """
    visits = np.bincount(subject)
    enough = visits >= 2 * (basis.shape[1] + 1)
    if enough.sum() < LEAST_SUBJECTS:
        return 1.0
    rows = enough[subject]
    number = np.arange(len(subject)) - np.searchsorted(subject, subject)
    half = (2 * (np.cumsum(enough) - 1)[subject] + number % 2)[rows]
    within = Within.of(half, basis[rows], varying[rows])
    squares = within.freedom[within.informative] * within.residuals(value[rows]) ** 2
    sums = np.bincount(half[within.informative], squares, 2 * enough.sum()).reshape(-1, 2)
    df = np.bincount(half, within.freedom).reshape(-1, 2)
    usable = (sums > 0).all(1)
    if usable.sum() < LEAST_SUBJECTS:
        return 1.0
    log_sd = np.log(sums[usable] / df[usable]).T / 2
    # The spread of a few residuals is biased by how few they are, so like is ranked with like.
    strata = np.minimum(visits[enough][usable], 2 * basis.shape[1] + 12) // 2
    first, second = (_normal_scores(each, strata) for each in log_sd)
    correlation = first @ second / (np.sqrt((first @ first) * (second @ second)) + 1e-300)
    if correlation * log_sd.var() < LEAST_VOLATILITY**2:
        return 1.0
    return float(special.ndtr(-correlation * np.sqrt(usable.sum() - 1)))


def find_floor(value: Values) -> float | None:
    """The limit that a pile-up at the smallest value stands for, if there is one.

    Values below a limit are often written as 0 or as half of it, and a score's floor holds all
    that rounds to it. Either way the limit lies just under the next value.
    """
    piled = np.count_nonzero(value == value.min())
    if piled < max(LEAST_PILE, LEAST_PILE_SHARE * len(value)):
        return None
    levels, counts = np.unique(value, return_counts=True)
    if len(levels) < 3:
        return None
    rival = counts[1:-1][:3].max()
    if special.bdtrc(piled - 1, piled + rival, PILE_RATIO / (1 + PILE_RATIO)) > PILE_P_VALUE:
        return None
    gap, spacing = levels[1] - levels[0], np.diff(levels[1:7]).mean()
    if gap < 0.02 * abs(levels[0]):
        return float(levels[0])
    return float(levels[1] - min(gap, spacing) / 2)
