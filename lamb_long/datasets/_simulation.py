"""Simulated studies with known clusters.

The paper gives visit windows, sizes and the covariate, but no cluster means or variances. Those
here stand in for them, so scores on these designs are not the paper's scores.
"""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..errors import InputError
from ._cohorts import COHORTS, Cohort

WINDOWS = np.array([(0, 2), (3, 5), (6, 8), (12, 14), (18, 20), (24, 26)], float)
# The offset of each cluster (rows) in each signal feature (columns), by number of clusters.
OFFSETS = {
    1: np.zeros((1, 3)),
    2: np.array([[-0.5, 0.5, -0.5], [0.5, -0.5, 0.5]]),
    3: np.array([[-1.0, 1, 0], [0, -1, -1], [1, 0, 1]]),
    4: np.array([[-1.5, 1.5, -0.5], [-0.5, -0.5, -1.5], [0.5, 0.5, 1.5], [1.5, -1.5, 0.5]]),
}
TETRAHEDRON = 0.5 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
DIFFUSE = 0.11 * np.tile(OFFSETS[3], 8)
LEVEL_STEP, SLOPE_STEP, CURVATURE_STEP = 6.0, 0.3, 2.0
SLOPE_SD, COVARIATE_EFFECT = 0.03, -0.5
# Four binary and then four count features, on the scale of the linear predictor.
DISCRETE = 1.25 * np.tile(OFFSETS[3], 3)[:, :8]
DISCRETE_FAMILIES = ["bernoulli"] * 4 + ["poisson"] * 4


class Study(NamedTuple):
    """A simulated data set.

    Attributes
    ----------
    data
        One row per measurement: `id`, `time`, `feature`, `value` and the covariate `x`.
    truth
        The cluster of each id, from 0.
    families
        The family of each feature that is not Gaussian.
    """

    data: pd.DataFrame
    truth: pd.Series
    families: dict[str, str]


def simulate(design: str = "paper", seed: int = 0, **options: Any) -> Study:
    """Simulate subjects with several visits, a few signal features and many noise features.

    Parameters
    ----------
    design
        "paper" is a cell of the paper's grid. The others each add one difficulty: "null",
        "null_correlated", "unequal", "nuisance_factors", "uncorrelated_signal",
        "diffuse_signal", "half_missing", "mixed_types", "thousand_features",
        "heavy_tailed_null", "heavy_tailed_three_clusters", "curvature" and "discrete_signal".

        The cohorts have a gradient besides, and a flaw that real data have: "clean",
        "skewed_gradient", "flat_gradient", "heavy_effects", "volatile_subjects", "lognormal",
        "ceiling", "detection_limit", "entry_errors" and "large_skewed", each followed by "_one"
        or "_three" for its clusters; "unequal_spread_three", "small_one", "small_two" and
        "rare_two".
    seed
        The same seed gives the same data.
    **options
        For "paper" only: `scenario=1` (clusters differ in level; 2: in slope), `n_clusters=3`
        (1 to 4), `n_noise=25`, `cluster_size=50`, and `signal=1.0`, which multiplies the
        distances between clusters.

    Returns
    -------
    Study

    Examples
    --------
    >>> data, truth, families = simulate("paper", seed=1, n_clusters=2, n_noise=5)
    >>> data.shape
    (4800, 5)
    """
    if design not in _DESIGNS:
        raise InputError(f"There is no design {design!r}. Choose from {', '.join(_DESIGNS)}.")
    allowed = list(signature(_paper).parameters)[1:] if design == "paper" else []
    if unknown := sorted(options.keys() - set(allowed)):
        raise InputError(
            f"The design {design!r} has no option {unknown[0]!r}. "
            f"It takes {', '.join(allowed) or 'none'}."
        )
    return _DESIGNS[design](np.random.default_rng(seed), **options)


def count_rate(linear: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The mean of a count feature."""
    return np.exp(2 + linear / 3)


def _paper(
    rng: np.random.Generator,
    scenario: int = 1,
    n_clusters: int = 3,
    n_noise: int = 25,
    cluster_size: int = 50,
    signal: float = 1.0,
) -> Study:
    if scenario not in (1, 2) or n_clusters not in OFFSETS or n_noise < 0 or cluster_size < 1:
        raise InputError(
            "The design 'paper' needs scenario 1 or 2, n_clusters from 1 to 4, n_noise of at "
            "least 0 and cluster_size of at least 1."
        )
    return _study(
        rng,
        differ="level" if scenario == 1 else "slope",
        sizes=[cluster_size] * n_clusters,
        n_noise=n_noise,
        offsets=signal * OFFSETS[n_clusters],
    )


def _study(
    rng: np.random.Generator,
    *,
    differ: str = "level",
    sizes: Sequence[int] = (50, 50, 50),
    n_noise: int = 50,
    offsets: Float[np.ndarray, "clusters signal"] | None = None,
    n_shared_factors: int = 0,
    missing: float = 0.0,
    families: Sequence[str] = (),
    outliers: bool = False,
) -> Study:
    """Draw one study. The order of the draws fixes what each seed gives, so it must not change."""
    cluster = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    offset = (OFFSETS[len(sizes)] if offsets is None else offsets)[cluster]
    n, n_signal = offset.shape
    time = rng.uniform(WINDOWS[:, 0], WINDOWS[:, 1], (n, n_signal + n_noise, len(WINDOWS)))
    x = rng.binomial(1, 0.5, n)
    level = rng.normal(0, 1, time.shape[:2])
    slope = rng.normal(0, SLOPE_SD, time.shape[:2])
    if differ == "level":
        level[:, :n_signal] += LEVEL_STEP * offset
    elif differ == "slope":
        slope[:, :n_signal] += SLOPE_STEP * offset
    loadings = rng.normal(0, 1.5, (n_shared_factors, n_noise))
    loadings *= rng.random(loadings.shape) < 0.4
    level[:, n_signal:] += rng.normal(size=(n, n_shared_factors)) @ loadings

    linear = level[..., None] + slope[..., None] * time + COVARIATE_EFFECT * x[:, None, None]
    if differ == "curvature":
        linear[:, :n_signal] += CURVATURE_STEP * offset[..., None] * _bend(time[:, :n_signal])
    noise_sd = np.repeat([1.0, 2.0], [n_signal, n_noise])[:, None]
    value = linear + rng.normal(size=time.shape) * noise_sd
    if outliers:
        value += rng.standard_t(2, time.shape) * noise_sd
    binary, counts = (np.flatnonzero(np.isin(families, name)) for name in ("bernoulli", "poisson"))
    value[:, binary] = rng.binomial(1, 1 / (1 + np.exp(-linear[:, binary])))
    value[:, counts] = rng.poisson(count_rate(linear[:, counts]))

    names = [f"signal{k}" for k in range(n_signal)] + [f"noise{k}" for k in range(n_noise)]
    return Study(
        _table(names, time, value, x, rng.random(time.shape) >= missing),
        pd.Series(cluster, name="cluster").rename_axis("id"),
        {names[k]: families[k] for k in (*binary, *counts)},
    )


def _bend(time: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The parabola with mean square 1 that is orthogonal to 1 and t over the visit windows."""
    nodes, weights = np.polynomial.legendre.leggauss(3)  # Exact up to the fifth power.
    grid = (WINDOWS.mean(1)[:, None] + np.diff(WINDOWS) / 2 * nodes).ravel()
    weights = np.tile(weights, len(WINDOWS))
    line = np.polynomial.Polynomial.fit(grid, grid**2, 1, w=np.sqrt(weights))
    return (time**2 - line(time)) / np.sqrt(
        np.average((grid**2 - line(grid)) ** 2, weights=weights)
    )


def _table(
    names: list[str],
    time: Float[np.ndarray, "subjects features visits"],
    value: Float[np.ndarray, "subjects features visits"],
    x: Int[np.ndarray, " subjects"],
    observed: Bool[np.ndarray, "subjects features visits"],
) -> pd.DataFrame:
    subject, feature, _ = np.nonzero(observed)
    return pd.DataFrame(
        {
            "id": subject,
            "time": time[observed],
            "feature": pd.Index(names).take(feature),
            "value": value[observed],
            "x": x[subject],
        }
    )


def _cohort(rng: np.random.Generator, cohort: Cohort) -> Study:
    data, cluster = cohort.draw(rng)
    return Study(data, pd.Series(cluster, name="cluster").rename_axis("id"), {})


_MIXED = ["gaussian", "bernoulli", "poisson"]
_DESIGNS: dict[str, Callable[..., Study]] = {
    "paper": _paper,
    "null": partial(_study, sizes=[150]),
    "null_correlated": partial(_study, sizes=[150], n_shared_factors=3),
    "unequal": partial(_study, differ="slope", sizes=[160, 30, 10]),
    "nuisance_factors": partial(_study, differ="slope", n_noise=100, n_shared_factors=8),
    "uncorrelated_signal": partial(_study, sizes=[50] * 4, offsets=TETRAHEDRON),
    "diffuse_signal": partial(_study, sizes=[100] * 3, offsets=DIFFUSE),
    "half_missing": partial(_study, missing=0.5),
    "mixed_types": partial(_study, n_noise=48, families=_MIXED * 17),
    "thousand_features": partial(_study, differ="slope", n_noise=1000),
    "heavy_tailed_null": partial(_study, sizes=[150], n_noise=30, outliers=True),
    "heavy_tailed_three_clusters": partial(_study, n_noise=30, outliers=True),
    "curvature": partial(_study, differ="curvature", n_noise=20),
    "discrete_signal": partial(
        _study, n_noise=30, offsets=DISCRETE / LEVEL_STEP, families=DISCRETE_FAMILIES + _MIXED * 10
    ),
    **{name: partial(_cohort, cohort=cohort) for name, cohort in COHORTS.items()},
}
