"""Real data with known groups. Each finished run adds a row to a CSV file; run again to resume.

    python -m benchmarks.scoreboard FOLDER
    python -m benchmarks.scoreboard FOLDER --data penguins olive --seeds 1
    python -m benchmarks.scoreboard FOLDER --method variational

The data are not distributed with the package; docs/accuracy.md names their sources. The folder
has NAME.csv for each, with the columns id, label, time (unless it is cross-sectional) and the
features. Its options.json holds, by name, all that a fit is told: time, trend and exposure.
"""

import json
import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import lamb_long as ll
from lamb_long.runtime.machine import count_cores

from . import common

TABLES = {"mcmc": "scoreboard.csv", "variational": "scoreboard_variational.csv"}
SCORES = ("ari", "cut_ari", "k_means_ari", "mixture_ari")
COSTS = ("n_factors", "sweeps", "seconds", "cores")
COLUMNS = ("data", "seed", "true_k", "k", *SCORES, *COSTS, "problems")
MOST_COMPONENTS, MOST_DIMENSIONS = 9, 10


def summaries(data: pd.DataFrame, options: dict[str, str]) -> Float[np.ndarray, "subjects columns"]:
    """Each subject's mean of every feature and, over time, its slope; standardised, gaps at 0."""
    values = data.drop(
        columns=["id", "label", options.get("time"), options.get("exposure")], errors="ignore"
    )
    if "exposure" in options:
        values = np.log((values + 0.5).div(data[options["exposure"]], axis=0))
    parts = [values.groupby(data["id"]).mean()]
    if "time" in options:
        times = values.notna().mul(data[options["time"]], axis=0).where(values.notna())
        times -= times.groupby(data["id"]).transform("mean")
        squares = (times**2).groupby(data["id"]).sum()
        parts.append((times * values).groupby(data["id"]).sum() / squares.where(squares > 1e-12))
    table = pd.concat(parts, axis=1)
    return ((table - table.mean()) / table.std()).fillna(0).to_numpy()


def _mixture(points: Float[np.ndarray, "subjects columns"], seed: int) -> np.ndarray:
    """The Gaussian mixture of least BIC, on the leading principal components."""
    count = min(MOST_DIMENSIONS, points.shape[1], len(points) // 5)
    points = PCA(count, random_state=seed).fit_transform(points)
    sizes = range(1, min(MOST_COMPONENTS, len(points) // 3) + 1)
    models = (
        GaussianMixture(k, covariance_type=kind, reg_covar=1e-3, random_state=seed).fit(points)
        for k, kind in product(sizes, ("spherical", "diag", "tied", "full"))
    )
    return min(models, key=lambda model: model.bic(points)).predict(points)


def score(data: pd.DataFrame, options: dict[str, str], seed: int, **more: Any) -> dict[str, Any]:
    """Fit one data set with the defaults, and run the rivals beside it."""
    truth, began = data.groupby("id")["label"].first(), time.monotonic()
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        given: dict[str, Any] = {"id": "id", "time": None, "seed": seed} | options | more
        fit = ll.fit(data.drop(columns="label"), progress=False, **given)
    seconds, k, points = time.monotonic() - began, truth.nunique(), summaries(data, options)
    found = (
        fit.labels[truth.index],
        fit.cut(k).labels[truth.index],
        KMeans(k, n_init=20, random_state=seed).fit_predict(points),
        _mixture(points, seed),
    )
    return dict(zip(SCORES, (adjusted_rand_score(truth, x) for x in found), strict=True)) | {
        "true_k": k,
        "k": fit.n_clusters,
        "n_factors": fit.n_factors,
        "sweeps": common.count_sweeps(fit),
        "seconds": round(seconds),
        "cores": count_cores(),
        "problems": " ".join(fit.diagnostics.problems),
    }


def tables(runs: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The means over seeds for each data set, and then over data sets."""
    groups = runs.assign(warned=runs["problems"].notna().astype(float)).groupby("data", sort=False)
    table = groups[["true_k", "k", *SCORES, "warned", "seconds"]].mean()
    yield table.assign(seeds=groups.size()).reset_index()
    yield table[[*SCORES, "warned"]].mean().to_frame().T


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["*"], help="(default: all)")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--method", choices=TABLES, default="mcmc")
    parser.add_argument("--out", type=Path, help="(default: the method's file in results/)")
    arguments = parser.parse_args()
    arguments.out = arguments.out or common.RESULTS / TABLES[arguments.method]
    more = {"method": arguments.method, "device": arguments.device}
    told = json.loads((arguments.folder / "options.json").read_text(encoding="utf-8"))
    done = set()
    if arguments.out.exists():
        done = set(pd.read_csv(arguments.out)[["data", "seed"]].itertuples(index=False, name=None))
    for seed, name in product(range(arguments.seeds), common.select(arguments.data, told)):
        if (name, seed) not in done:
            data = pd.read_csv(arguments.folder / f"{name}.csv")
            row = {"data": name, "seed": seed} | score(data, told[name], seed, **more)
            common.append_row(arguments.out, COLUMNS, row)
            print(", ".join(f"{key} {value}" for key, value in row.items()), flush=True)
    for table in tables(pd.read_csv(arguments.out)):
        print(f"\n{common.markdown(table)}")


if __name__ == "__main__":
    main()
