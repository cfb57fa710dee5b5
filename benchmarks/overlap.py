"""Cohorts in which about 15% of subjects are misclassified, and their fits.

There are two ways to that. In a ``sparse`` cohort the classes are far apart, but half of the
subjects were seen only once. In the others the classes overlap however well they are measured, so
the default joins them, and they are reached by a ``cut`` or with ``fuse=False`` (``unfused``).
In ``near2`` the overlap is slight, and about 6% are misclassified.
"""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

import lamb_long as ll

#: Each of two directions shows in the levels of three features.
LOADINGS = np.repeat(np.eye(2), 3, axis=1)
CENTRES = {2: np.array([[0, 0], [0.707, 0.707]]), 3: np.array([[0, 0], [1, 0], [0.5, 0.866]])}
SHARES = {2: (0.6, 0.4), 3: (0.4, 0.33, 0.27)}
OWN_SD = 0.3
MODEL: dict[str, Any] = {"trend": "constant", "families": "gaussian"}
CHAINS: dict[str, Any] = {"num_chains": 2, "num_warmup": 500, "num_samples": 1000}


class Design(NamedTuple):
    """``gap`` and ``spread`` are the distance between classes and the sd within them."""

    n_classes: int
    n_subjects: int
    gap: float
    spread: float
    noise: float
    visits: tuple[int, ...]
    fuse: bool = True
    method: str = "mcmc"


DESIGNS = {
    "sparse2": Design(2, 1000, 2.0, 0.2, 2.8, (1, 12)),
    "sparse3": Design(3, 1000, 2.4, 0.2, 2.5, (1, 12)),
    "cut2": Design(2, 2000, 2.15, 1.0, 0.5, (3,)),
    "cut3": Design(3, 1000, 2.8, 1.0, 0.5, (3,)),
    "unfused2": Design(2, 2000, 2.15, 1.0, 0.5, (3,), fuse=False),
    "unfused3": Design(3, 1000, 2.8, 1.0, 0.5, (3,), fuse=False),
    "near2": Design(2, 2000, 3.2, 1.0, 0.5, (3,)),
    "near2_variational": Design(2, 2000, 3.2, 1.0, 0.5, (3,), method="variational"),
}


class Truth(NamedTuple):
    """Each subject's class, and how far it lies towards the second class, in sds within its own."""

    classes: Int[np.ndarray, " N"]
    severity: Float[np.ndarray, " N"]


def simulate(
    design: Design, seed: int, shares: tuple[float, ...] | None = None
) -> tuple[pd.DataFrame, Truth]:
    """The visits, and what they came from."""
    rng, n, centres = np.random.default_rng(seed), design.n_subjects, CENTRES[design.n_classes]
    classes = rng.choice(design.n_classes, n, p=shares or SHARES[design.n_classes])
    factors = rng.normal(design.gap * centres[classes], design.spread)
    levels = rng.normal(factors @ LOADINGS, OWN_SD)
    who = np.repeat(np.arange(n), np.resize(design.visits, n))
    visits = pd.DataFrame(rng.normal(levels[who], design.noise)).add_prefix("y")
    severity = (factors - design.gap * centres[classes]) @ centres[1] / design.spread
    return visits.assign(id=who, time=rng.random(len(who))), Truth(classes, severity)


def fitted(
    name: str, seed: int, folder: Path, device: str | None = None
) -> tuple[ll.Fit, Truth, Int[np.ndarray, " K"]]:
    """A cohort's fit, which is kept in the folder; the truth; and the cluster of each class.

    A fit that finds too few clusters is cut. An unfused one keeps all its further small ones.
    """
    design, path = DESIGNS[name], folder / f"{name}_{seed}.nc"
    visits, truth = simulate(design, seed)
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        options = {"method": design.method, "fuse": design.fuse, "seed": seed, "device": device}
        options |= CHAINS if design.method == "mcmc" else {}
        with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
            ll.fit(visits, id="id", time="time", progress=False, **MODEL, **options).save(path)
    fit = ll.load(path)
    if fit.n_clusters < design.n_classes:
        fit = fit.cut(design.n_classes)
    overlap = pd.crosstab(truth.classes, fit.labels.to_numpy()).to_numpy()
    return fit, truth, linear_sum_assignment(overlap, maximize=True)[1] + 1
