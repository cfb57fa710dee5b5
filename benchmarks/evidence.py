"""False clusters and power in small cohorts. Each run adds a row to a file; run again to resume.

python -m benchmarks.evidence
python -m benchmarks.evidence --cohorts 'flat_*' 'two_*' --method variational
"""

from itertools import product

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from lamb_long.datasets._cohorts import Cohort

from . import common

SIZES = (20, 40, 80, 200)
COHORTS = {
    **{f"{g}_{n}": Cohort((n,), gradient=g) for g in ("normal", "skewed", "flat") for n in SIZES},
    **{f"heavy_{n}": Cohort((n,), heavy_effects=True) for n in SIZES},
    "two_20": Cohort((10, 10), gap=9),
    "two_40": Cohort((20, 20), gap=6),
    # No clear gap, and a stronger gradient that k-means would cut instead.
    "overlapping_200": Cohort((130, 70), gap=4),
    "unequal_200": Cohort((130, 70), gap=5, spreads=(1, 1.5)),
}
COLUMNS = ("cohort", "seed", "k", "ari", "p_value", "verdict", "median_k", "sweeps", "warned")


def table(runs: pd.DataFrame) -> pd.DataFrame:
    """Counts of runs by cohort, then by shape. ``by_median`` is the rule of ``calibrate=False``."""
    counts = pd.DataFrame(
        {
            "runs": 1,
            "several_clusters": runs["k"] > 1,
            "by_median": runs["median_k"] > 1,
            "true_clusters": runs["ari"] >= 0.8,
            "continuum": runs["verdict"] == "continuum",
            "warned": runs["warned"],
        }
    )
    shapes = runs["cohort"].str.split("_").str[0]
    parts = [counts.groupby(by).sum() for by in (runs["cohort"], shapes)]
    return pd.concat(parts).reset_index(names="cohort")


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--cohorts", nargs="+", default=["*"], help=", ".join(COHORTS))
    common.add_study_options(parser, seeds=25)
    arguments = parser.parse_args()
    out, names = (
        common.results_file(arguments, "evidence"),
        common.select(arguments.cohorts, COHORTS),
    )
    done = common.finished(out, "cohort")
    for seed, name in product(range(arguments.first_seed, arguments.seeds), names):
        if (name, seed) in done:
            continue
        data, truth = COHORTS[name].draw_wide(np.random.default_rng(seed))
        fit = common.fit_quietly(
            data, arguments, name, seed, id="id", time="time", covariates=["x"]
        )
        values = (
            *(name, seed, fit.n_clusters, adjusted_rand_score(truth, fit.labels)),
            *(fit.evidence.p_value, fit.evidence.verdict),
            (fit.n_clusters_posterior.cumsum() >= 0.5).idxmax(),
            *(common.count_sweeps(fit), bool(fit.diagnostics.problems)),
        )
        common.append_row(out, COLUMNS, dict(zip(COLUMNS, values, strict=True)))
        print(*values, flush=True)
    print(common.markdown(table(pd.read_csv(out))))


if __name__ == "__main__":
    main()
