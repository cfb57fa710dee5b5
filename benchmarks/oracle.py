"""Classify simulated subjects with the true parameters: the ceiling for any clustering."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from lamb_long.datasets import Study
from lamb_long.datasets import _simulation as truth

# The true level of each cluster (rows) in each signal feature (columns).
_LEVELS = {"diffuse_signal": truth.LEVEL_STEP * truth.DIFFUSE, "discrete_signal": truth.DISCRETE}
DESIGNS = tuple(_LEVELS)


def classify(design: str, study: Study) -> pd.Series:
    """Give each subject its most probable cluster, with the random effects integrated out.

    Parameters
    ----------
    design
        "diffuse_signal" or "discrete_signal", whose clusters are of equal size.
    study
        What `lamb_long.datasets.simulate` returned for that design.

    Returns
    -------
    pandas.Series
        Indexed and numbered like `study.truth`.
    """
    if design not in _LEVELS:
        raise ValueError(f"There is no oracle for {design!r}, only for {', '.join(_LEVELS)}.")
    levels, n_subjects = _LEVELS[design], len(study.truth)
    scores = np.zeros((len(levels), n_subjects))
    for k in range(levels.shape[1]):
        rows = study.data[study.data["feature"] == f"signal{k}"].sort_values(["id", "time"])
        time, value, x = (
            rows[c].to_numpy().reshape(n_subjects, -1) for c in ("time", "value", "x")
        )
        family = study.families.get(f"signal{k}", "gaussian")
        for cluster, level in enumerate(levels[:, k]):
            mean = level + truth.COVARIATE_EFFECT * x
            scores[cluster] += _log_likelihood(family, time, value, mean)
    return pd.Series(scores.argmax(0), study.truth.index, name="cluster")


def _log_likelihood(
    family: str,
    time: Float[np.ndarray, "subjects visits"],
    value: Float[np.ndarray, "subjects visits"],
    mean: Float[np.ndarray, "subjects visits"],
) -> Float[np.ndarray, " subjects"]:
    """Up to terms that are the same for every cluster."""
    slope = truth.SLOPE_SD * time
    if family == "gaussian":
        covariance = 1 + slope[:, :, None] * slope[:, None, :] + np.eye(time.shape[1])
        residual = (value - mean)[..., None]
        return -0.5 * (residual * np.linalg.solve(covariance, residual)).sum((1, 2))
    (a, weight_a), (b, weight_b) = map(np.polynomial.hermite_e.hermegauss, (48, 12))
    linear = mean + a[:, None, None, None] + b[:, None, None] * slope
    if family == "bernoulli":
        terms = value * linear - np.logaddexp(0, linear)
    else:
        rate = truth.count_rate(linear)
        terms = value * np.log(rate) - rate
    return logsumexp(terms.sum(-1), axis=(0, 1), b=np.outer(weight_a, weight_b)[..., None])
