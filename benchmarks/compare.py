"""Whether az.compare picks the true trend. Each cohort adds a row to a CSV file; rerun to resume.

    python -m benchmarks.compare

A cohort has 100 subjects in two clusters, six visits and three features. Its truth is linear, or
bends by a little. It is fitted with a linear and with a quadratic trend.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lamb_long.analysis.export import import_arviz

from . import common

#: How far a curved trajectory's ends lie above its middle, in sds of the noise.
BENDS = {"linear": 0.0, "quadratic": 0.7}
COLUMNS = ("truth", "seed", "picked", "lead", "lead_se", "high_k")
N_SUBJECTS, N_VISITS = 100, 6


def simulate(bend: float, seed: int) -> pd.DataFrame:
    """Clusters differ in level, and subjects in level and slope."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(N_SUBJECTS), N_VISITS)
    data = pd.DataFrame({"id": who, "time": (time := rng.uniform(-1, 1, len(who)))})
    for name, gap in zip("abc", (4, 3, 0), strict=True):
        level, slope = rng.normal(size=(2, N_SUBJECTS))[:, who]
        trend = gap * (who % 2) + level + slope * time / 2 + bend * time**2
        data[name] = rng.normal(trend)
    return data


def compare(arguments: argparse.Namespace, truth: str, seed: int) -> dict[str, Any]:
    """The true trend's lead in elpd, and the share of subjects whose Pareto k is over 0.7."""
    az, data, exports = import_arviz(), simulate(BENDS[truth], seed), {}
    options = {"id": "id", "time": "time", "families": "gaussian", "n_factors": 2}
    for trend in BENDS:
        name = f"{truth}_as_{trend}"
        fit = common.fit_quietly(data, arguments, name, seed, trend=trend, **options)
        exports[trend] = fit.to_arviz(log_likelihood=True)
    with warnings.catch_warnings(action="ignore"):
        table = az.compare(exports)
        loo = {trend: az.loo(each, pointwise=True) for trend, each in exports.items()}
    elpd = pd.Series({k: getattr(v, "elpd", None) or v.elpd_loo for k, v in loo.items()})
    return {
        "picked": table.index[0],
        "lead": float(elpd[truth] - elpd.drop(truth).iloc[0]),
        "lead_se": float(table["dse"].max()),
        "high_k": float((loo[truth].pareto_k > 0.7).mean()),
    }


def main() -> None:
    parser = common.make_parser(__doc__)
    common.add_study_options(parser, seeds=3)
    arguments = parser.parse_args()
    path = common.results_file(arguments, "compare")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for seed, truth in product(seeds, BENDS):
        if (truth, seed) not in common.finished(path, "truth"):
            row = {"truth": truth, "seed": seed} | compare(arguments, truth, seed)
            common.append_row(path, COLUMNS, row)
    print(common.markdown(pd.read_csv(path).sort_values(["truth", "seed"])))


if __name__ == "__main__":
    main()
