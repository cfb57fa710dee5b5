"""What the accuracy study records of one run."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import lamb_long as ll
from lamb_long.datasets import Study

from .common import count_sweeps
from .designs import Sample

VISITS = (1, 3, 6)
COLUMNS = (
    *("ari", "k", "true_k", "share_correct", "oracle_ari"),
    *(
        "n_factors",
        "top_probability",
        "signal_first",
        "r_hat",
        "chain_agreement",
        "warned",
        "sweeps",
    ),
    *(f"new_{score}_{count}" for score in ("ari", "probability") for count in VISITS),
    "labels",
)


def score_partition(labels: Int[np.ndarray, " subjects"], truth: pd.Series) -> dict[str, Any]:
    """Agreement with the true clusters. The share correct is under the best one-to-one match."""
    overlap = contingency_matrix(truth, labels)
    return {
        "ari": adjusted_rand_score(truth, labels),
        "k": overlap.shape[1],
        "true_k": overlap.shape[0],
        "share_correct": overlap[linear_sum_assignment(-overlap)].sum() / len(truth),
        "labels": "".join(np.base_repr(label, 36) for label in labels),
    }


def score_fit(fit: ll.Fit, sample: Sample) -> dict[str, Any]:
    """The partition's scores, with the fit's certainty, ranking of features and convergence."""
    # The two-stage method's features are named "feature: term".
    ranking = list(dict.fromkeys(name.split(":")[0] for name in fit.feature_importance.index))
    first = set(ranking[: len(sample.signal)]) == sample.signal
    return score_partition(fit.labels.to_numpy(), sample.study.truth[fit.labels.index]) | {
        "n_factors": fit.n_factors,
        "top_probability": fit.membership.max(axis=1).mean(),
        "signal_first": int(first) if sample.signal else None,
        "r_hat": fit.diagnostics.table.get("r_hat", pd.Series()).max(),
        "chain_agreement": fit.diagnostics.chain_agreement,
        "warned": int(bool(fit.diagnostics.problems)),
        "sweeps": count_sweeps(fit),
    }


def score_prediction(fit: ll.Fit, new: Study) -> dict[str, Any]:
    """How well and how surely new subjects are placed, from their first few visits."""
    data = new.data.sort_values("time")
    visit = data.groupby(["id", "feature"]).cumcount()
    scores = {}
    for count in VISITS:
        with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
            membership = fit.predict(data[visit < count])
        placed = membership.idxmax(axis=1)
        scores[f"new_ari_{count}"] = adjusted_rand_score(new.truth[placed.index], placed)
        scores[f"new_probability_{count}"] = membership.max(axis=1).mean()
    return scores
