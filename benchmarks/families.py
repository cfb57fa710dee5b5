"""Features of each family, simulated from known parameters in two clusters of subjects."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit

EFFECT_OF_X, EFFECT_OF_DOSE, SLOPE = 0.5, -0.3, 0.1
RESIDUAL_SD, DEGREES_OF_FREEDOM, DISPERSION = 0.7, 3.0, 0.4
CUT_POINTS = np.array([-1.5, 0.2, 1.3])  # the model's cut points average zero
LEVELS = ("a", "b", "c")


class Feature(NamedTuple):
    """A feature whose subjects' levels have this mean and, within a cluster, this sd."""

    name: str
    family: str
    level: float = 0.0
    spread: float = 0.8
    gap: float = 1.0  # between the two clusters


class Simulated(NamedTuple):
    """A job for ``lamb_long.fit``, with the truth by posterior variable and label."""

    job: dict[str, Any]
    truth: dict[tuple[str, str], float]
    clusters: pd.Series


def _measure(
    rng: np.random.Generator, family: str, linear: Float[np.ndarray, "M n"], visits: pd.DataFrame
) -> Any:
    first, n = linear[0], linear.shape[1]
    match family:
        case "gaussian":
            return first + RESIDUAL_SD * rng.normal(size=n)
        case "student_t":
            return first + RESIDUAL_SD * rng.standard_t(DEGREES_OF_FREEDOM, n)
        case "bernoulli":
            return rng.binomial(1, expit(first))
        case "binomial":
            return rng.binomial(visits["trials"], expit(first))
        case "poisson":
            return rng.poisson(visits["exposure"] * np.exp(first))
        case "negative_binomial":
            frailty = rng.gamma(1 / DISPERSION, DISPERSION, n)
            return rng.poisson(visits["exposure"] * np.exp(first) * frailty)
        case "ordinal":
            return np.searchsorted(CUT_POINTS, first + rng.logistic(size=n))
        case _:
            logits = np.vstack([np.zeros(n), linear])
            return np.array(LEVELS)[(logits + rng.gumbel(size=logits.shape)).argmax(0)]


def _own_parameters(feature: Feature) -> dict[tuple[str, str], float]:
    name = feature.name
    sd = {("residual_sd", name): RESIDUAL_SD}
    cuts = {("cut_point", f"{name}: {k} | {k + 1}"): cut for k, cut in enumerate(CUT_POINTS)}
    return {
        "gaussian": sd,
        "student_t": sd | {("degrees_of_freedom", name): DEGREES_OF_FREEDOM},
        "negative_binomial": {("dispersion", name): DISPERSION},
        "ordinal": cuts,
    }.get(feature.family, {})


def simulate(
    features: Sequence[Feature], seed: int, n_subjects: int = 200, n_visits: int = 6
) -> Simulated:
    """One row a visit, with a subject-level covariate ``x`` and a time-varying ``dose``."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    cluster, x = np.arange(n_subjects) % 2, np.arange(n_subjects) // 2 % 2
    visits = pd.DataFrame({"id": subject, "x": x[subject]}).assign(
        time=rng.uniform(-3, 3, len(subject)),
        dose=rng.normal(size=len(subject)),
        trials=rng.integers(5, 30, len(subject)),
        exposure=rng.uniform(0.5, 2, len(subject)),
    )
    time, columns = visits["time"].to_numpy(), {}
    truth: dict[tuple[str, str], float] = {}
    fixed = (EFFECT_OF_X * (visits["x"] - 0.5) + EFFECT_OF_DOSE * visits["dose"]).to_numpy()
    for feature in features:
        several = feature.family == "categorical"
        names = [f"{feature.name}={level}" for level in LEVELS[1:]] if several else [feature.name]
        shape = (len(names), n_subjects)
        level = rng.normal(feature.level + feature.gap * (cluster - 0.5), feature.spread, shape)
        slope = rng.normal(SLOPE, 0.1, shape)
        linear = level[:, subject] + slope[:, subject] * time + fixed
        columns[feature.name] = _measure(rng, feature.family, linear, visits)
        truth |= _own_parameters(feature)
        for name in names:
            truth["effect_mean", f"{name}: level"] = feature.level + fixed.mean()
            truth["effect_mean", f"{name}: slope"] = SLOPE
            truth["fixed_effect", f"{name}: x"] = EFFECT_OF_X
            truth["fixed_effect", f"{name}: dose"] = EFFECT_OF_DOSE
    families = {feature.name: feature.family for feature in features}
    job = {
        "data": pd.concat([visits, pd.DataFrame(columns)], axis=1),
        "id": "id",
        "time": "time",
        "features": list(families),
        "families": families,
        "covariates": ["x", "dose"],
        "trials": "trials" if "binomial" in families.values() else None,
        "exposure": "exposure" if {"poisson", "negative_binomial"} & {*families.values()} else None,
    }
    return Simulated(job, truth, pd.Series(cluster))
