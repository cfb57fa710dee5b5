"""Real data with known groups. Each finished run adds a row to a CSV file; run again to resume.

    python -m benchmarks.scoreboard FOLDER
    python -m benchmarks.scoreboard FOLDER --data penguins olive --seeds 1
    python -m benchmarks.scoreboard FOLDER --method variational

The data are not distributed with the package; docs/accuracy.md names their sources. The folder
has NAME.csv for each, with the columns id, label, time (unless it is cross-sectional) and the
features. Its options.json holds, by name, all that a fit is told: time, trend and exposure.
"""

import argparse
import json
import time
from collections.abc import Iterator
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, calinski_harabasz_score

import lamb_long as ll

from . import common

SCORES = ("labels", "cut", "groupings", "guided", "rival", "rival_told")
FACTS = ("longitudinal", "true_k", "k", "p_value", "n_factors", "sweeps", "cpu_seconds", "jax")
COLUMNS = ("data", "seed", *FACTS, *SCORES, "problems", "partition")
MOST_PERIODS, RIVAL_COUNTS = 4, range(2, 7)
KNOWN_SHARE, LEAST_KNOWN, N_GUIDES = 0.15, 2, 5
AGREEING = 0.85


def period_means(data: pd.DataFrame, options: dict[str, str]) -> Float[np.ndarray, "N columns"]:
    """Each subject's means in up to four common periods; standardised, with gaps at 0.

    Counts become centred log ratios. Other features are logged if they are skewed and can be.
    """
    roles = ["id", "label", options.get("time"), options.get("exposure")]
    values = data.drop(columns=roles, errors="ignore").astype(float)
    if "exposure" in options:
        values = np.log(values + 0.5)
        values = values.sub(values.mean(axis=1), axis=0)
    else:
        skewed = values.loc[:, (values.skew() > 1) & (values.min() >= 0)]
        shift = skewed.where(skewed > 0).min() / 2 * (skewed.min() == 0)
        values[skewed.columns] = np.log(skewed + shift)
    period = pd.Series(0, data.index)
    if "time" in options:
        period = times = data[options["time"]]
        if times.nunique() > MOST_PERIODS:
            period = pd.qcut(times, MOST_PERIODS, labels=False, duplicates="drop")
    table = values.groupby([data["id"], period]).mean().unstack()
    return ((table - table.mean()) / table.std()).fillna(0).to_numpy()


def _rival(points: Float[np.ndarray, "N columns"], told: int, seed: int) -> list[np.ndarray]:
    """K-means at the number that Calinski and Harabasz's criterion picks, and at the true one."""
    found = {
        k: KMeans(k, n_init=20, random_state=seed).fit_predict(points)
        for k in {*RIVAL_COUNTS, told}
    }
    best = max(RIVAL_COUNTS, key=lambda k: calinski_harabasz_score(points, found[k]))
    return [found[best], found[told]]


def score_guidance(fit: ll.Fit, truth: pd.Series, seed: int) -> float:
    """The mean ARI on the other subjects, over several choices of those who are known."""
    rng, scores = np.random.default_rng(seed), []
    for _ in range(N_GUIDES):
        known = pd.concat(
            group.sample(max(round(KNOWN_SHARE * len(group)), LEAST_KNOWN), random_state=rng)
            for _, group in truth.groupby(truth)
        )
        others = truth.drop(known.index)
        scores.append(adjusted_rand_score(others, fit.guided(known).labels[others.index]))
    return float(np.mean(scores))


def score_groupings(fit: ll.Fit, truth: pd.Series) -> float:
    """The best ARI of the first three."""
    numbers = range(1, min(len(fit._findings._rivals), 3) + 1)
    return max(adjusted_rand_score(truth, fit.grouping(k).labels[truth.index]) for k in numbers)


def read_options(folder: Path) -> dict[str, dict[str, str]]:
    """What each data set's fit is told."""
    return json.loads((folder / "options.json").read_text(encoding="utf-8"))


def fit_data(
    arguments: argparse.Namespace, name: str, seed: int
) -> tuple[ll.Fit, pd.DataFrame, pd.Series]:
    """A default fit, its data and their known groups."""
    data = pd.read_csv(arguments.folder / f"{name}.csv")
    options = {"id": "id", "time": None} | read_options(arguments.folder)[name]
    fit = common.fit_quietly(data.drop(columns="label"), arguments, name, seed, **options)
    return fit, data, data.groupby("id")["label"].first()


def score(arguments: argparse.Namespace, name: str, seed: int) -> dict[str, Any]:
    """Fit one data set, and run the rival beside it. A resumed fit is not timed."""
    options, began = read_options(arguments.folder)[name], time.process_time()
    resumed = (path := common.checkpoint(arguments, name, seed)) and path.exists()
    fit, data, truth = fit_data(arguments, name, seed)
    seconds, k = time.process_time() - began, truth.nunique()
    found = [fit.labels[truth.index], fit.cut(k).labels[truth.index]]
    found += _rival(period_means(data, options), k, seed)
    names = ("labels", "cut", "rival", "rival_told")
    return dict(zip(names, (adjusted_rand_score(truth, x) for x in found), strict=True)) | {
        "groupings": score_groupings(fit, truth),
        "guided": score_guidance(fit, truth, seed),
        "longitudinal": "time" in options,
        "true_k": k,
        "k": fit.n_clusters,
        "p_value": fit.evidence.p_value,
        "n_factors": fit.n_factors,
        "sweeps": common.count_sweeps(fit),
        "cpu_seconds": None if resumed else round(seconds),
        "jax": fit._findings.posterior.versions["jax"],
        "problems": " ".join(fit.diagnostics.problems),
        "partition": "".join(chr(ord("a") + label - 1) for label in fit.labels),
    }


def _agreements(runs: pd.DataFrame) -> pd.DataFrame:
    """For fits with a warning and without: how often another seed gives the same clusters."""
    pairs = [
        (bool(own.warned), adjusted_rand_score(list(one.partition), list(other.partition)))
        for _, seeds in runs.groupby("data")
        for one, other in combinations(seeds.itertuples(), 2)
        for own in (one, other)
    ]
    table = pd.DataFrame(pairs, columns=["warned", "ari"])
    agree = (table["ari"] >= AGREEING).groupby(table["warned"])
    return pd.DataFrame({"pairs": agree.size(), "agreeing": agree.sum()}).reset_index()


def tables(runs: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The means over seeds for each data set, then over data sets, then the seeds' agreement."""
    runs = runs.assign(warned=runs["problems"].notna().astype(float))
    groups = runs.groupby("data", sort=False)
    table = groups[
        ["longitudinal", "true_k", "k", *SCORES, "warned", "sweeps", "cpu_seconds"]
    ].mean()
    yield table.assign(seeds=groups.size()).reset_index()
    parts = {"all": table, "longitudinal": table[table["longitudinal"] == 1]}
    means = {
        f"{name} ({len(part)})": part[[*SCORES, "warned"]].mean() for name, part in parts.items()
    }
    yield pd.DataFrame(means).T.reset_index(names="data")
    yield _agreements(runs)


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["*"], help="(default: all)")
    common.add_study_options(parser, seeds=3)
    arguments = parser.parse_args()
    out = common.results_file(arguments, "scoreboard")
    names = common.select(arguments.data, read_options(arguments.folder))
    for seed, name in product(range(arguments.first_seed, arguments.seeds), names):
        if (name, seed) not in common.finished(out, "data"):
            row = {"data": name, "seed": seed} | score(arguments, name, seed)
            common.append_row(out, COLUMNS, row)
            print(", ".join(f"{key} {row[key]}" for key in COLUMNS[:-1]), flush=True)
    for table in tables(pd.read_csv(out)):
        print(f"\n{common.markdown(table, '.3f')}")


if __name__ == "__main__":
    main()
