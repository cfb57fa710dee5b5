"""Clusters that a small assay holds, beside a large one of nuisance. Run again to resume.

    python -m benchmarks.assays
    python -m benchmarks.assays --designs missing --arms assays --seeds 5

100 subjects have three visits. Three clusters differ in the levels of a panel of 10 features, too
little for any one feature to show them. The 2,000 features of the other assay share factors that
hold half their variance and have nothing to do with the clusters. The arms fit the panel "alone",
both as "one_table", and both as "assays". Chains are short.
"""

import argparse
import time
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from . import common

SIZES, VISITS, N_SMALL, N_LARGE = (40, 35, 25), 3, 10, 2000
SHORT = {"id": "id", "time": "time", "num_chains": 2, "num_warmup": 100, "num_samples": 100}
ARMS = ("alone", "one_table", "assays")
COLUMNS = ("run", "seed", "design", "arm", "k", "n_factors", "ari", "cpu_seconds")


class Design(NamedTuple):
    """The large assay's factors and the share who lack it; the sds between the clusters' means."""

    n_factors: int = 5
    missing: float = 0.0
    distance: float = 8.0


DESIGNS = {
    "complete": Design(),
    "missing": Design(missing=1 / 3),
    "null_missing": Design(missing=1 / 3, distance=0.0),
    "many_factors": Design(n_factors=20),
}


def draw(design: Design, seed: int) -> tuple[dict[str, pd.DataFrame], pd.Series]:
    """The two assays, each with a row a visit, and the true clusters."""
    rng, n = np.random.default_rng(seed), sum(SIZES)
    truth = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    who, times = np.repeat(np.arange(n), VISITS), np.tile(np.arange(VISITS, dtype=float), n)

    def table(prefix: str, shared: np.ndarray) -> pd.DataFrame:
        level, slope = rng.normal(size=(2, *shared.shape))
        values = (shared + level)[who] + 0.3 * slope[who] * (times[:, None] - 1)
        values += 0.7 * rng.normal(size=values.shape)
        frame = pd.DataFrame(values).add_prefix(prefix)
        return pd.concat([pd.DataFrame({"id": who, "time": times}), frame], axis=1)

    corners = np.linalg.qr(rng.normal(size=(N_SMALL, len(SIZES))))[0].T / np.sqrt(2)
    small = table("p", design.distance * corners[truth])
    loadings = rng.normal(size=(design.n_factors, N_LARGE)) * np.sqrt(1.55 / design.n_factors)
    large = table("g", rng.normal(size=(n, design.n_factors)) @ loadings)
    lacking = rng.permutation(n)[: round(design.missing * n)]
    assays = {"panel": small, "large": large[~large["id"].isin(lacking)]}
    return assays, pd.Series(truth * (design.distance > 0))


def run(name: str, arm: str, seed: int, arguments: argparse.Namespace) -> dict[str, Any]:
    """Fit one replicate in one way."""
    (assays, truth), began = draw(DESIGNS[name], seed), time.process_time()
    data: Any = assays if arm == "assays" else assays["panel"]
    if arm == "one_table":
        data = data.merge(assays["large"], how="left", on=["id", "time"])
    options = SHORT | ({"num_warmup": None} if arguments.method == "variational" else {})
    fit = common.fit_quietly(data, arguments, f"{name}_{arm}", seed, **options)
    found = fit.n_clusters, fit.n_factors, adjusted_rand_score(truth, fit.labels[truth.index])
    row = f"{name}_{arm}", seed, name, arm, *found, time.process_time() - began
    return dict(zip(COLUMNS, row, strict=True))


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS))
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    common.add_study_options(parser, seeds=3)
    arguments = parser.parse_args()
    out = common.results_file(arguments, "assays")
    names, done = common.select(arguments.designs, DESIGNS), common.finished(out, "run")
    for seed, name, arm in product(
        range(arguments.first_seed, arguments.seeds), names, arguments.arms
    ):
        if (f"{name}_{arm}", seed) not in done:
            common.append_row(out, COLUMNS, row := run(name, arm, seed, arguments))
            print(*row.values(), flush=True)
    runs = pd.read_csv(out).sort_values("seed").round(2).groupby(["design", "arm"])
    listed = runs[["k", "n_factors", "ari"]].agg(lambda column: ", ".join(map(str, column)))
    print(common.markdown(listed.reset_index()))


if __name__ == "__main__":
    main()
