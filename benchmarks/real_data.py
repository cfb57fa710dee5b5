"""Fit real data sets with several seeds, and set the clusters beside outcomes they never saw.

    python -m benchmarks.real_data --cases pbc pbc_ordinal
    python -m benchmarks.real_data FOLDER

PBC comes with the package. The folder holds the others, which do not:

cytokines.csv  Stanford iPOP / iHMP: id, day_of_year, bmi, insulin, then 66 cytokines
curves.csv     Longdat of the R package clusterMLD: id, obs, y_1 to y_5, label
paquid.csv     paquid of the R package lcmm
"""

import warnings
from collections.abc import Callable
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll

from . import common

CORE = ("total_log_likelihood", "residual_sd", "fixed_effect")


class Case(NamedTuple):
    """The arguments of a fit, and how to compare its clusters with the outcome."""

    job: dict[str, Any]
    compare: Callable[[ll.Fit], str]


def _survival(edema: str, logged: bool = True) -> Case:
    data = ll.datasets.pbc()
    if not logged:  # The columns keep their names, which a fit does not read.
        markers = data.filter(like="log_")
        data[markers.columns] = np.exp(markers).round(6)
    features = [edema if name == "edema" else name for name in ll.datasets.PBC_MARKERS]

    def compare(fit: ll.Fit) -> str:
        result = fit.survival(data, time="futime", event="death", start=910)
        table = result.table.reset_index()
        return f"{common.markdown(table, '.0f')}\n\nLog-rank p = {result.p_value:.2g}"

    job = dict(data=data, id="id", time="day", features=features, covariates=["age", "sex"])
    return Case(job, compare)


def _crossed(fit: ll.Fit, outcome: pd.Series) -> str:
    return common.markdown(pd.crosstab(fit.labels, outcome[fit.labels.index]).reset_index())


def _association(data: pd.DataFrame, id: str, outcome: str) -> Callable[[ll.Fit], str]:
    known = data.groupby(id)[outcome].first().astype("string").fillna("unknown")

    def compare(fit: ll.Fit) -> str:
        with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
            p_value = fit.association(data, outcome=outcome).p_value
        return f"By {outcome}:\n\n{_crossed(fit, known)}\n\nIndependence p = {p_value:.2g}"

    return compare


def _cytokines(folder: Path) -> Case:
    data = pd.read_csv(folder / "cytokines.csv")
    features = list(data.columns.drop(["id", "day_of_year", "bmi", "insulin"]))
    job = dict(data=data, id="id", time="day_of_year", features=features, covariates=["bmi"])
    return Case(job, _association(data, "id", "insulin"))


def _curves(folder: Path) -> Case:
    data = pd.read_csv(folder / "curves.csv")
    truth = data.groupby("id")["label"].first()

    def compare(fit: ll.Fit) -> str:
        ari = adjusted_rand_score(truth[fit.labels.index], fit.labels)
        return f"By true cluster:\n\n{_crossed(fit, truth)}\n\nARI = {ari:.3f}"

    features = [f"y_{k}" for k in range(1, 6)]
    return Case(dict(data=data, id="id", time="obs", features=features, trend="spline"), compare)


def _paquid(folder: Path) -> Case:
    data = pd.read_csv(folder / "paquid.csv")
    job = {
        "data": data,
        "id": "ID",
        "time": "age",
        "features": ["MMSE", "BVRT", "IST", "CESD", "HIER"],
        "families": {"HIER": "ordinal"},
        "covariates": ["CEP", "male"],
    }
    return Case(job, _association(data, "ID", "dem"))


def _paquid_scores(folder: Path) -> Case:
    """With families that suit the scores: two are marks out of a total, and one is a count."""
    job, compare = _paquid(folder)
    changes = {
        "data": job["data"].assign(MMSE_items=30, BVRT_items=15),
        "families": {"MMSE": "binomial", "BVRT": "binomial", "CESD": "negative_binomial"}
        | job["families"],
        "trials": {"MMSE": "MMSE_items", "BVRT": "BVRT_items"},
    }
    return Case(job | changes, compare)


BUNDLED = {
    "pbc": ("edema", True),
    "pbc_unlogged": ("edema", False),
    "pbc_ordinal": ("edema_grade", True),
}
FROM_FOLDER = {
    "cytokines": _cytokines,
    "curves": _curves,
    "paquid": _paquid,
    "paquid_scores": _paquid_scores,
}


def _describe(seed: int, fit: ll.Fit) -> dict[str, Any]:
    table = fit.diagnostics.table
    core = table[table.index.str.startswith(CORE)]
    return {
        "seed": seed,
        "sizes": ", ".join(map(str, fit.labels.value_counts().sort_index())),
        "factors": fit.n_factors,
        "sweeps": common.count_sweeps(fit),
        "P(gaps)": fit.hierarchy.loc[fit.n_clusters, "gap_probability"],
        "R-hat": core["r_hat"].max(),
        "ESS": f"{core['ess'].min():.0f}",
        "R-hat of all": table["r_hat"].max(),
        "chains' ARI": fit.diagnostics.chain_agreement,
        "strongest features": ", ".join(fit.feature_importance.index[:4]),
    }


def report(name: str, case: Case, fits: list[ll.Fit]) -> None:
    """Print one case in Markdown."""
    summary = pd.DataFrame(_describe(seed, fit) for seed, fit in enumerate(fits))
    print(f"### {name}\n\n{common.markdown(summary, '.3f')}\n")
    print("R-hat and ESS: the worst of the log likelihood, residual sds and fixed effects.")
    if pairs := [adjusted_rand_score(a.labels, b.labels) for a, b in combinations(fits, 2)]:
        print(f"ARI between seeds: {', '.join(f'{ari:.2f}' for ari in pairs)}.")
    for seed, fit in enumerate(fits):
        print(f"\nSeed {seed}\n\n{case.compare(fit)}")
        print("".join(f"\nWarning: {problem}" for problem in fit.diagnostics.problems), flush=True)


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--cases", nargs="+", choices=[*BUNDLED, *FROM_FOLDER])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--n-factors", type=int, help="(default: each fit's own choice)")
    common.add_chain_options(parser)
    arguments = parser.parse_args()
    names = arguments.cases or [*BUNDLED, *(FROM_FOLDER if arguments.folder else ())]
    for name in FROM_FOLDER.keys() & names:
        file = f"{name.partition('_')[0]}.csv"
        if not (arguments.folder and (arguments.folder / file).is_file()):
            parser.error(f"Give the folder that holds {file}.")
    fits = {}
    for name in names:
        case = _survival(*BUNDLED[name]) if name in BUNDLED else FROM_FOLDER[name](arguments.folder)
        jobs = [case.job | {"seed": seed} for seed in range(arguments.seeds)]
        options = common.chain_options(arguments) | {"n_factors": arguments.n_factors or "auto"}
        fits[name] = common.fit_all(jobs, device=arguments.device, **options)
        report(name, case, fits[name])
    if {"pbc", "pbc_unlogged"} <= fits.keys():
        pairs = zip(fits["pbc"], fits["pbc_unlogged"], strict=True)
        agreement = ", ".join(f"{adjusted_rand_score(a.labels, b.labels):.2f}" for a, b in pairs)
        print(f"ARI between logged and unlogged PBC: {agreement}.")


if __name__ == "__main__":
    main()
