"""Bias and coverage of outcomes and predictors that also follow severity within a class.

    python -m benchmarks.gradients             # runs what results/gradients.csv lacks, then reports
    python -m benchmarks.gradients near2_variational cut2 --cohorts 2 --fits kept

What should be found is the same regression on the true classes, by statsmodels. The effect of the
class is 0 or 1, and that of one sd of severity is 0 or 0.5. Every tenth table is also given to the
two-step method. With --new, the outcomes are those of other subjects, whom ``fit.apply`` places.
"""

import tempfile
import warnings
import zlib
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import lamb_long as ll

from .common import RESULTS, append_row, make_parser, markdown, select
from .overlap import DESIGNS, Truth, fitted, simulate

ANALYSES = ("numeric", "binary", "survival", "predictors")
KEYS = ["design", "cohort", "analysis", "effect", "gradient"]
FIGURES = ["truth", "bias", "coverage", "rejected", "gradient_seen", "naive_bias", "two_step_bias"]
#: Among new subjects, the smaller class has become the larger.
NEW_SEEDS, NEW_SHARES = 1000, (0.3, 0.7)
COLUMNS = [*KEYS, "replicates", *FIGURES]


def draw_table(rng: np.random.Generator, analysis: str, risk: np.ndarray) -> pd.DataFrame:
    """An outcome or a predictor, ``y``; and for survival, the ``end`` of follow-up."""
    n = len(risk)
    if analysis == "survival":
        death, loss = rng.exponential(np.exp(-risk)), rng.uniform(0.5, 1.75, n)
        return pd.DataFrame({"id": range(n), "y": death < loss, "end": np.minimum(death, loss)})
    y = rng.random(n) < expit(risk - 1) if analysis == "binary" else rng.normal(risk)
    return pd.DataFrame({"id": range(n), "y": y})


def on_true_classes(analysis: str, table: pd.DataFrame, classes: np.ndarray) -> float:
    """The second class's difference or log ratio."""
    y = table["y"].to_numpy(float)
    if analysis == "predictors":
        return sm.Logit(classes, sm.add_constant(y)).fit(disp=False).params[1]
    if analysis == "survival":
        return sm.PHReg(table["end"].to_numpy(), classes[:, None], y).fit().params[0]
    means = np.array([y[classes == k].mean() for k in (0, 1)])
    return np.diff(np.log(means / (1 - means)) if analysis == "binary" else means)[0]


def analyse(fit: ll.Fit, analysis: str, table: pd.DataFrame, **options: Any) -> list[float]:
    """The estimate, its ends and the uncorrected one, logged if ratios; and the two tests."""
    if analysis == "predictors":
        effects = fit.predictors(table, covariates=["y"], **options)
    elif analysis == "survival":
        effects = fit.survival(table, time="end", event="y", **options).effects
    else:
        effects = fit.association(table, outcome="y", **options).effects
    values = effects.table[["estimate", "lower", "upper", "uncorrected"]].to_numpy()[0]
    values = values if analysis == "numeric" else np.log(values)
    return [*values, effects.p_value, effects.gradient_p_value]


def study(fit: ll.Fit, truth: Truth, reference: int, key: tuple, count: int) -> dict[str, Any]:
    """One analysis of one cohort. Its truth is the mean over every tenth table's regression.

    Those differ from their tables' uncorrected estimates by little, so the mean of all the
    uncorrected estimates takes most of the noise out of it.
    """
    rng, (analysis, effect, gradient) = (
        np.random.default_rng(zlib.crc32(repr(key).encode())),
        key[2:],
    )
    risk = effect * truth.classes + gradient * truth.severity
    tables = [draw_table(rng, analysis, risk) for _ in range(count)]
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        found = np.array([analyse(fit, analysis, each, reference=reference) for each in tables])
        earlier = [
            analyse(fit, analysis, each, reference=reference, correction="two-step")[0]
            for each in tables[::10]
        ]
    estimate, lower, upper, naive, p_value, gradient_p_value = found.T
    wanted = np.array([on_true_classes(analysis, each, truth.classes) for each in tables[::10]])
    true = naive.mean() + (wanted - naive[::10]).mean()
    figures = (
        *(true, estimate.mean() - true, ((lower < true) & (true < upper)).mean()),
        *((p_value < 0.05).mean(), (gradient_p_value < 0.05).mean()),
        *(naive.mean() - true, (earlier - wanted).mean()),
    )
    return dict(zip(COLUMNS, (*key, count, *map(float, figures)), strict=True))


def main() -> None:
    parser, pairs = make_parser(__doc__), [n for n, d in DESIGNS.items() if d.n_classes == 2]
    parser.add_argument("designs", nargs="*", default=["near2"], help=", ".join(pairs))
    parser.add_argument("--cohorts", type=int, default=5)
    parser.add_argument("--replicates", type=int, default=40, help="for each cohort and row")
    parser.add_argument("--new", action="store_true", help="validate in new subjects")
    parser.add_argument("--fits", type=Path, help="a folder in which to keep the fits")
    parser.add_argument("--out", type=Path, default=RESULTS / "gradients.csv")
    options = parser.parse_args()
    designs = {name + "_new" * options.new: name for name in select(options.designs, pairs)}
    done = set(pd.read_csv(options.out).set_index(KEYS).index) if options.out.exists() else set()
    with tempfile.TemporaryDirectory() as scratch:
        for design, seed in product(designs, range(options.cohorts)):
            cases, name = product(ANALYSES, (0, 1), (0.0, 0.5)), designs[design]
            if keys := [key for case in cases if (key := (design, seed, *case)) not in done]:
                folder = options.fits or Path(scratch)
                fit, truth, clusters = fitted(name, seed, folder, options.device)
            if keys and options.new:
                visits, truth = simulate(DESIGNS[name], NEW_SEEDS + seed, NEW_SHARES)
                fit = fit.apply(visits)
            for key in keys:
                row = study(fit, truth, clusters[0], key, options.replicates)
                append_row(options.out, COLUMNS, row)
    results = pd.read_csv(options.out)
    results = results[results["design"].isin(designs)].drop(columns="cohort")
    rows = results.groupby([key for key in KEYS if key != "cohort"], sort=False)
    print(markdown(rows[FIGURES].mean().assign(outcomes=rows["replicates"].sum()).reset_index()))


if __name__ == "__main__":
    main()
