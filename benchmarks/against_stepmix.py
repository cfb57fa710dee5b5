"""One cohort's corrected effects beside those of StepMix, which must be installed for this.

    python -m benchmarks.against_stepmix

StepMix fits the true model, two normals with one covariance, to the subjects' means. Its BCH
estimate is compared for the number, and its two-step estimates otherwise. Our two-step method is
also run on StepMix's probabilities, where the two programs should agree to the last digit.
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit
from stepmix.stepmix import StepMix

import lamb_long as ll

from .common import make_parser, markdown
from .outcomes import EFFECTS, PATTERN, analyse, draw_table
from .overlap import DESIGNS, fitted, simulate

DESIGN = "cut2"
NEWTON = {"method": "newton-raphson", "lr": 1.0, "max_iter": 5, "intercept": True}
MODELS: dict[str, dict[str, Any]] = {
    "numeric": {"structural": "gaussian_unit", "n_steps": 3, "correction": "BCH"},
    "binary": {"structural": "bernoulli", "n_steps": 2},
    "predictors": {"structural": "covariate", "n_steps": 2, "structural_params": NEWTON},
}
SHARED = {
    "init_params": "kmeans",
    "assignment": "soft",
    "abs_tol": 1e-12,
    "random_state": 0,
    "progress_bar": 0,
}


def theirs(analysis: str, means: np.ndarray, table: pd.DataFrame) -> tuple[float, np.ndarray]:
    """StepMix's effect of the class with the higher means, and its probabilities."""
    columns = ["x", "y"] if analysis == "predictors" else ["y"]
    options = {"n_components": 2, "measurement": "gaussian_tied", **SHARED}
    model = StepMix(**options, **MODELS[analysis]).fit(means, table[columns].to_numpy(float))
    found = model.get_parameters()
    order = found["measurement"]["means"].sum(1).argsort()
    values = {
        "numeric": lambda: found["structural"]["means"][:, 0],
        "binary": lambda: logit(found["structural"]["pis"][:, 0]),
        "predictors": lambda: found["structural"]["beta"][:, 1],
    }[analysis]()
    chances = StepMix(**options).fit(means).predict_proba(means)
    return float(np.diff(values[order])[0]), chances[:, order]


def ours(
    fit: ll.Fit, analysis: str, table: pd.DataFrame, reference: int, **options: Any
) -> np.ndarray:
    """The estimate, its interval and the uncorrected one, as differences or log ratios."""
    row = analyse(fit, analysis, table, reference, **options).table.iloc[0]
    values = row[["estimate", "lower", "upper", "uncorrected"]].to_numpy(float)
    return values if analysis == "numeric" else np.log(values)


def main() -> None:
    device = make_parser(__doc__).parse_args().device
    with tempfile.TemporaryDirectory() as folder:
        fit, truth, clusters = fitted(DESIGN, 0, Path(folder), device)
    means = simulate(DESIGNS[DESIGN], 0)[0].drop(columns="time").groupby("id").mean().to_numpy()
    rng, rows = np.random.default_rng(0), []
    for analysis in MODELS:
        table = draw_table(rng, analysis, PATTERN[truth.classes], real=True)
        effect, chances = theirs(analysis, means, table)
        estimate, lower, upper, naive = ours(fit, analysis, table, clusters[0])
        other = fit.cut(2)
        vars(other._findings)["classes"] = replace(
            fit._findings.classes, probabilities=chances[:, clusters.argsort()]
        )
        rows.append(
            {
                "analysis": analysis,
                "truth": EFFECTS[analysis],
                "StepMix": effect,
                "two-step, on its probabilities": ours(
                    other, analysis, table, clusters[0], correction="two-step"
                )[0],
                "ours": estimate,
                "95% interval": f"{lower:.2f} to {upper:.2f}",
                "naive": naive,
            }
        )
    print(markdown(pd.DataFrame(rows), ".3f"))


if __name__ == "__main__":
    main()
