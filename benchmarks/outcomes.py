"""Bias, coverage and false positives of outcomes and predictors under misclassification.

    python -m benchmarks.outcomes              # runs what results/outcomes.csv lacks, then reports
    python -m benchmarks.outcomes 'sparse*' --cohorts 2 --out mine.csv

Each cohort is fitted once. Its outcomes and covariates are then drawn again and again from the true
classes, with an effect and without, and given to the public methods.
"""

import tempfile
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import expit

import lamb_long as ll

from .common import RESULTS, append_row, make_parser, markdown, select
from .overlap import DESIGNS, Truth, fitted

#: Each class's effect, as a multiple of these differences and log ratios.
PATTERN = np.array([0.0, 1.0, -1.0])
EFFECTS = {"numeric": 0.5, "binary": 1.0, "survival": 0.7, "predictors": 0.6}
ANALYSES = [*EFFECTS, *(f"{name}, adjusted" for name in EFFECTS if name != "predictors")]
LANDMARK = 0.1
KEYS = ["design", "cohort", "analysis"]
COLUMNS = [
    *KEYS,
    *("contrast", "misclassified", "replicates", "bias", "coverage"),
    *("naive_bias", "naive_coverage", "null_replicates", "rejected"),
]


def draw_table(
    rng: np.random.Generator, analysis: str, pattern: Float[np.ndarray, " N"], real: bool
) -> pd.DataFrame:
    """Outcomes or predictors. A confounder differs by class even where nothing else does."""
    name, n = analysis.split(",")[0], len(pattern)
    effect = real * EFFECTS[name] * pattern
    if name == "predictors":
        return pd.DataFrame({"x": rng.normal(effect), "y": rng.random(n) < expit(effect - 0.5)})
    x = rng.normal(0.8 * pattern)
    linear = effect + 0.5 * x * analysis.endswith("adjusted")
    if name == "numeric":  # The noise is skewed, with sd 1.
        return pd.DataFrame({"x": x, "y": linear + rng.exponential(size=n)})
    if name == "binary":
        return pd.DataFrame({"x": x, "y": rng.random(n) < expit(linear - 0.7)})
    death, loss = (rng.exponential(size=n) / np.exp(linear)) ** 0.8, rng.uniform(0, 2, n)
    return pd.DataFrame({"x": x, "y": death < loss, "end": np.minimum(death, loss)})


def analyse(fit: ll.Fit, analysis: str, table: pd.DataFrame, reference: int, **options: Any) -> Any:
    """The effects that a user would get."""
    table, adjust = table.rename_axis("id"), ["x"] if analysis.endswith("adjusted") else None
    options["reference"] = reference
    if analysis == "predictors":
        return fit.predictors(table, covariates=["x", "y"], **options)
    if analysis.startswith("survival"):
        columns = {"time": "end", "event": "y", "start": LANDMARK}
        return fit.survival(table, **columns, adjust=adjust, **options).effects
    return fit.association(table, outcome="y", adjust=adjust, **options).effects


def study(
    fit: ll.Fit,
    known: Truth,
    clusters: Int[np.ndarray, " K"],
    key: tuple[str, int, str],
    counts: tuple[int, int],
) -> list[dict[str, Any]]:
    """A row for each contrast of one analysis in one cohort. Class k is ``clusters[k]``."""
    rng, analysis = np.random.default_rng(zlib.crc32(repr(key).encode())), key[2]
    truth = known.classes
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        real, null = (
            [
                analyse(fit, analysis, draw_table(rng, analysis, PATTERN[truth], on), clusters[0])
                for _ in range(count)
            ]
            for on, count in zip((True, False), counts, strict=True)
        )
    shared = dict(zip(KEYS, key, strict=True)) | {
        "misclassified": float((fit.membership[clusters].idxmax(axis=1) != clusters[truth]).mean()),
        "replicates": len(real),
        "null_replicates": len(null),
        "rejected": float(np.mean([not effects.p_value > 0.05 for effects in null])),
    }
    rows = []
    for term in real[0].table.index.unique("term"):
        for k, cluster in enumerate(clusters[1:], 1):
            found = pd.DataFrame(
                [effects.table.loc[term, cluster] for effects in real], dtype=float
            )
            true, row = EFFECTS[analysis.split(",")[0]] * PATTERN[k], {"contrast": f"{term} {k}"}
            for prefix, names in (
                ("", ["estimate", "lower", "upper"]),
                ("naive_", ["uncorrected", "uncorrected_lower", "uncorrected_upper"]),
            ):
                values = found[names].to_numpy().T
                estimate, lower, upper = values if "numeric" in analysis else np.log(values)
                row[f"{prefix}bias"] = float(estimate.mean() / true - 1)
                row[f"{prefix}coverage"] = float(((lower < true) & (true < upper)).mean())
            rows.append(shared | row)
    return rows


def report(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """In percent, the range over contrasts of each one's average over cohorts."""

    def span(values: pd.Series, form: str) -> str:
        ends = (format(100 * x, form) for x in (values.min(), values.max()))
        return " to ".join(dict.fromkeys(ends))

    means = results.groupby(["design", "analysis", "contrast"], sort=False)[COLUMNS[4:]].mean()
    rows = []
    for key, part in means.round(6).groupby(by, sort=False):
        rows.append(
            dict(zip(by, key, strict=True))
            | {
                "misclassified": span(part["misclassified"], ".0f"),
                "bias": span(part["bias"], "+.1f"),
                "coverage": span(part["coverage"], ".1f"),
                "rejected": span(part["rejected"], ".1f"),
                "naive bias": span(part["naive_bias"], "+.0f"),
                "naive coverage": span(part["naive_coverage"], ".0f"),
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "designs", nargs="*", default=["sparse*", "cut*", "unfused*"], help=", ".join(DESIGNS)
    )
    parser.add_argument("--cohorts", type=int, default=20)
    parser.add_argument("--replicates", type=int, default=20, help="a cohort, with an effect")
    parser.add_argument("--nulls", type=int, default=35, help="a cohort, without one")
    parser.add_argument("--fits", type=Path, help="a folder in which to keep the fits")
    parser.add_argument("--out", type=Path, default=RESULTS / "outcomes.csv")
    options = parser.parse_args()
    designs, counts = select(options.designs, DESIGNS), (options.replicates, options.nulls)
    done = set(pd.read_csv(options.out).set_index(KEYS).index) if options.out.exists() else set()
    with tempfile.TemporaryDirectory() as scratch:
        for design in designs:
            for cohort in range(options.cohorts):
                keys = [key for name in ANALYSES if (key := (design, cohort, name)) not in done]
                if keys:
                    parts = fitted(design, cohort, options.fits or Path(scratch), options.device)
                for key in keys:
                    for row in study(*parts, key, counts):
                        append_row(options.out, COLUMNS, row)
    results = pd.read_csv(options.out).query("design in @designs")
    for by in (["design", "analysis"], ["design"]):
        print(markdown(report(results, by)), end="\n\n")


if __name__ == "__main__":
    main()
