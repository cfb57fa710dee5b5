"""Markers and the check of trends, on known truths. Each run adds a row; run again to resume.

python -m benchmarks.describing
python -m benchmarks.describing --designs 'paper_*_n25' --method variational
python -m benchmarks.describing --designs 'normal_*' 'skewed_*0' 'flat_*0' 'heavy_*0' 'two_*'

The accuracy study's designs get short chains. The small cohorts of ``benchmarks.evidence`` get
default ones, so ``--fits`` reopens that study's checkpoints.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import lamb_long as ll

from . import common
from .designs import DESIGNS
from .evidence import COHORTS

SHORT = {"num_chains": 2, "num_warmup": 200, "num_samples": 300}
RATE = 0.05
COUNTS = ("noise", "noise_called", "signal", "signal_called", "flagged", "flagged_after_remedy")
COLUMNS = ("design", "seed", "k", *COUNTS)


def calls(fit: ll.Fit, signal: frozenset[str]) -> dict[str, int]:
    """A feature is called if any of its clusters and terms is. One cluster is cut in three."""
    markers = (fit if fit.n_clusters > 1 else fit.cut(3)).markers()
    called = markers.groupby("feature")["false_sign_rate"].min() <= RATE
    true = called.index.isin(signal)
    counts = (~true, called[~true], true, called[true])
    return {name: int(each.sum()) for name, each in zip(COUNTS, counts, strict=False)}


def run(name: str, seed: int, arguments: argparse.Namespace) -> dict[str, Any]:
    """Fit one replicate, and again with the remedy if a trend is flagged."""
    if name in COHORTS:
        data, signal = COHORTS[name].draw_wide(np.random.default_rng(seed))[0], None
        options: dict[str, Any] = {"id": "id", "time": "time", "covariates": ["x"]}
    else:
        (data, _, families), signal = DESIGNS[name].draw(seed)
        options = {**common.LAYOUT, **DESIGNS[name].options, "families": families or None}
        options |= SHORT if arguments.method == "mcmc" else {}
    fit = common.fit_quietly(data, arguments, name, seed, **options)
    trends = fit.summary().misfits["trend"].to_dict()
    row = {"design": name, "seed": seed, "k": fit.n_clusters, "flagged": int(bool(trends))}
    if trends:
        again = common.fit_quietly(
            data, arguments, f"{name}_remedy", seed, **options | {"trend": trends}
        )
        row["flagged_after_remedy"] = int(len(again.summary().misfits) > 0)
    # In the cohorts, features without signal share a gradient, in which clusters may truly differ.
    if signal is not None and DESIGNS[name].group != "cohorts":
        row |= calls(fit, signal)
    return row


def table(runs: pd.DataFrame) -> pd.DataFrame:
    """Totals, with the paper's cells together and the small cohorts together."""
    kind = runs["design"].mask(runs["design"].str.startswith("paper"), "paper")
    kind = kind.mask(runs["design"].isin(COHORTS), "small cohorts")
    counts = runs[list(COUNTS)].assign(runs=1)[["runs", *COUNTS]]
    return counts.groupby(kind).sum(min_count=1).astype("Int64").reset_index()


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--designs", nargs="+", default=["paper_*[05]", "null", "curvature_*"])
    common.add_study_options(parser, seeds=2)
    arguments = parser.parse_args()
    out = common.results_file(arguments, "describing")
    names = common.select(arguments.designs, [*DESIGNS, *COHORTS])
    done = common.finished(out, "design")
    for seed, name in product(range(arguments.first_seed, arguments.seeds), names):
        if (name, seed) not in done:
            common.append_row(out, COLUMNS, row := run(name, seed, arguments))
            print(*row.values(), flush=True)
    print(common.markdown(table(pd.read_csv(out))))


if __name__ == "__main__":
    main()
