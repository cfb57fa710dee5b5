"""How much of each rule's score comes from having chosen it on the scoreboard's data.

    python -m benchmarks.held_out FOLDER --fits CHECKPOINTS

Each rule has rivals. The best is chosen on a random half of the data sets and scored on the other
half, many times over. FOLDER and --fits are those of benchmarks.scoreboard.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import combinations, product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from lamb_long.analysis import groupings, guidance, hierarchy
from lamb_long.analysis.findings import Findings
from lamb_long.posterior import evidence
from lamb_long.stats import clouds, consensus

from . import common
from .scoreboard import fit_data, read_options, score_groupings, score_guidance

N_SPLITS = 1000
VOTERS = ("k-means", "robust k-means", "Ward", "mixture")
SCORES: dict[str, Callable[[ll.Fit, pd.Series], float]] = {
    "labels": lambda fit, truth: adjusted_rand_score(truth, fit.labels[truth.index]),
    "cut": lambda fit, truth: adjusted_rand_score(
        truth, fit.cut(truth.nunique()).labels[truth.index]
    ),
    "groupings": score_groupings,
    "guided": lambda fit, truth: score_guidance(fit, truth, 0),
}


def variants() -> Iterator[tuple[str, str, AbstractContextManager[Any]]]:
    """Each score with the default rule, and with each rival patched in."""
    for score in SCORES:
        yield score, "default", nullcontext()
    for level in (0.01, 0.1):
        yield "labels", f"level {level}", patch.object(evidence, "LEVEL", level)
    # At 0, any other rule bears the model's two clusters out, so they are never reviewed.
    for index in (0, 0.7, 0.9):
        yield "labels", f"agreement {index}", patch.object(evidence, "LEAST_AGREEMENT", index)

    def by_overlap(tree: hierarchy.Tree, proposed: np.ndarray, count: int) -> np.ndarray:
        sure = tree.gap_probability(proposed) >= hierarchy.SURE_GAP
        return proposed if sure else tree._posterior.gaps.voted(proposed)

    yield "cut", "merged by overlap", patch.object(hierarchy.Tree, "_vote", by_overlap)
    yield "cut", "nested", patch.object(hierarchy, "MOST_VOTED", 0)
    yield "cut", "always vote", patch.object(hierarchy, "SURE_GAP", 2)
    ballots = consensus.ballots
    for names in (*combinations(VOTERS, 2), *combinations(VOTERS, 3)):

        def some(points: np.ndarray, count: int, names: tuple[str, ...] = names) -> dict[str, Any]:
            return {
                name: labels for name, labels in ballots(points, count).items() if name in names
            }

        yield "cut", " + ".join(names), patch.object(consensus, "ballots", some)
    for name, value in (
        ("CREDIT_A_GROUP", 0),
        ("CREDIT_A_GROUP", 0.05),
        ("SAME", 0.6),
        ("SAME", 0.9),
    ):
        yield "groupings", f"{name} {value}", patch.object(groupings, name, value)
    for name, power in (("whitened", 0), ("as they are", 1)):

        def scaled(points: np.ndarray, power: int = power) -> np.ndarray:
            white, sds = clouds.principal_components(points)
            return white * sds**power / np.sqrt(np.mean(sds ** (2 * power)))

        yield "guided", name, patch.object(guidance, "half_whitened", scaled)


def held_out(table: pd.DataFrame) -> dict[str, Any]:
    """From data sets by rules: the default's mean, and that of the rule chosen on other data."""
    rng, scores, half = np.random.default_rng(0), [], len(table) // 2
    for order in (rng.permutation(len(table)) for _ in range(N_SPLITS)):
        chosen = table.iloc[order[:half]].mean().idxmax()
        scores.append(table[chosen].iloc[order[half:]].mean())
    means = table.mean()
    return {
        "rules": len(means),
        "default": means["default"],
        "chosen on the other half": float(np.mean(scores)),
        "worst": means.min(),
        "best": means.max(),
    }


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["*"], help="(default: all)")
    common.add_study_options(parser, seeds=1)
    arguments, rows = parser.parse_args(), []
    names = common.select(arguments.data, read_options(arguments.folder))
    for seed, name in product(range(arguments.first_seed, arguments.seeds), names):
        fit, _, truth = fit_data(arguments, name, seed)
        posterior = fit._findings.posterior
        for score, rule, patched in variants():
            with patched:
                fresh = Findings.of(fit._clustering)
                if score == "labels":
                    fresh = Findings.of_posterior(posterior)
                rows.append((score, rule, name, SCORES[score](ll.Fit._of(fresh), truth)))
    runs = pd.DataFrame(rows, columns=["score", "rule", "data", "ari"])
    summary = {
        score: held_out(own.pivot_table("ari", "data", "rule"))
        for score, own in runs.groupby("score", sort=False)
    }
    print(runs.groupby(["score", "rule"], sort=False)["ari"].mean().round(3).to_string())
    print(common.markdown(pd.DataFrame(summary).T.reset_index(names="score"), ".3f"))


if __name__ == "__main__":
    main()
