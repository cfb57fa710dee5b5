"""Does modelling an event undo the bias of dropout, and leave the clusters alone otherwise?

    python -m benchmarks.joint dropout unrelated apart current
    python -m benchmarks.joint incidence sweep --data path/to/data

dropout    Two classes that do not change, whose sicker members die and so stop being measured. Each
           class's fitted change over four years is averaged over six features, with and without
           the event. It should be 0, and the features' own 95% intervals should cover 0.
           Each class's risk by two years is compared with that in a very large cohort.
unrelated  The same cohort, with deaths that follow nothing. The ARI should not depend on the event.
apart      As unrelated, with classes further apart, so that their number is not in doubt.
current    As dropout, but the hazard follows one feature's value at the moment. That breaks the
           model, as the hazards follow more than the shared factors, and change within pieces.
incidence  The model's incidence of both causes in epileptic.csv (of R's joineR), beside the
           Aalen-Johansen estimate and its 95% interval. It is looked for in survival/ under --data.
sweep      The CPU time of a sweep on all 312 PBC patients, without an event and with one.

The first four add a row a fit to a file, and go on from there when they are run again.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from benchmarks import common
from lamb_long.analysis.curves import curves
from lamb_long.analysis.event import lives_of
from lamb_long.analysis.snapshots import summarise
from lamb_long.api import interpret, with_defaults
from lamb_long.inference.mcmc.runs import SamplerRun, sample
from lamb_long.model.parameters import by_feature

YEARS, N_VISITS, N_FEATURES, N_TELLING = 4.0, 5, 10, 6
GAP, WIDE_GAP, SHARE = 3.2, 4.0, 0.35
EVENT, CLASSES, HORIZON = ("years", "died"), ("mild", "severe"), 2.0
MEASURES = ("change", "covered", "risk_error", "risk_covered")
COLUMNS = ["run", "seed", "subjects", "n_clusters", "ari", "seconds"]
COLUMNS += [f"{name}_{k}" for name in MEASURES for k in CLASSES]


def simulate(seed: int, n: int, study: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Six of ten features follow a severity and a decline. The study says what death follows."""
    rng = np.random.default_rng(seed)
    severe = rng.random(n) < SHARE
    severity, decline = rng.normal(size=(2, n))
    who, year = np.repeat(np.arange(n), N_VISITS), np.sort(rng.uniform(0, YEARS, (n, N_VISITS)))
    year = (year * (np.arange(N_VISITS) > 0)).ravel()
    level, slope = rng.normal(size=(2, n, N_FEATURES)) * [[[0.5]], [[0.1]]]
    level[:, :N_TELLING] += (severity + (WIDE_GAP if study == "apart" else GAP) * severe)[:, None]
    slope[:, :N_TELLING] += 0.3 * decline[:, None]
    values = level[who] + slope[who] * year[:, None] + rng.normal(0, 0.5, (len(who), N_FEATURES))
    risk = (study == "dropout") * (0.8 * severe + 0.4 * severity + 0.9 * decline)
    wait = np.random.default_rng([seed, 1]).exponential(3, n)
    death = (wait * np.exp(-risk))[who]
    if study == "current":  # Gompertz's hazard, which may fall so fast that death never comes.
        first, growth = 0.6 * (level[:, 0] - 1), 0.6 * slope[:, 0]
        death = (np.log(np.maximum(1 + growth * wait * np.exp(-first), 1e-300)) / growth)[who]
    visits = pd.DataFrame(values).add_prefix("marker").assign(id=who, year=year)
    visits = visits.assign(years=np.minimum(death, YEARS), died=(death < YEARS).astype(int))
    return visits[year < death], severe


def true_risks(study: str) -> pd.Series:
    """Each class's chance of death by the horizon."""
    visits, severe = simulate(0, 200_000, study)
    return (visits.groupby("id")["years"].first() <= HORIZON).groupby(severe).mean()


def score(fit: ll.Fit, severe: np.ndarray, risks: pd.Series) -> dict[str, float]:
    """Each class's change in the features that tell them apart, and any estimate of its risk."""
    two = fit if fit.n_clusters == 2 else fit.cut(2)
    findings, row = two._findings, {}
    order = np.argsort([severe[two.labels == k].mean() for k in (1, 2)])
    for name, k, risk in zip(CLASSES, order, risks, strict=True):
        drawn = []
        for draws in [*by_feature(two._draws.snapshots, two._panel.schema)][:N_TELLING]:
            centre = findings.matched.means[:, k, :, None]
            trend = draws.means[:, 0] + (draws.loadings[:, 0] @ centre)[..., 0]
            ends = trend[:, :2] @ draws.feature.trend.basis([0, YEARS]).T
            drawn.append(ends[:, 1] - ends[:, 0])
        mean, lower, upper = summarise(np.transpose(drawn)).values()
        row[f"change_{name}"] = float(mean.mean())
        row[f"covered_{name}"] = float(((lower < 0) & (upper > 0)).mean())
        if two.event is not None:
            at = two.event.incidence.set_index(["cluster", "time"]).loc[k + 1, HORIZON]
            row[f"risk_error_{name}"] = float(at["mean"] - risk)
            row[f"risk_covered_{name}"] = float(at["lower"] < risk < at["upper"])
    return row


def replicate(study: str, arguments: argparse.Namespace) -> None:
    """Fit each seed's cohort with the event and without, and print the means."""
    path, risks = common.results_file(arguments, "joint"), true_risks(study)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    runs = {f"{study}, joint": {"event": EVENT}, f"{study}, plain": {"ignore": EVENT}}
    for seed, (run, options) in ((seed, pair) for seed in seeds for pair in runs.items()):
        if (run, seed) in common.finished(path, "run"):
            continue
        visits, severe = simulate(seed, arguments.subjects, study)
        given: dict[str, Any] = {"id": "id", "time": "year"} | common.chain_options(arguments)
        began = time.process_time()
        fit = common.fit_quietly(visits, arguments, run, seed, **given, **options)
        row = {"run": run, "seed": seed, "subjects": len(severe), "n_clusters": fit.n_clusters}
        row |= {"ari": adjusted_rand_score(severe, fit.labels), **score(fit, severe, risks)}
        common.append_row(path, COLUMNS, row | {"seconds": time.process_time() - began})
    table = pd.read_csv(path).groupby(["run", "subjects"])
    means = table.mean().drop(columns="seed").assign(seeds=table.size()).loc[list(runs)]
    print(common.markdown(means.reset_index(), ".3f"))


def incidence(arguments: argparse.Namespace) -> None:
    """Print the whole cohort's incidences, by the model and as they were observed."""
    if arguments.data is None:
        raise SystemExit("Give the folder that holds survival/epileptic.csv in --data.")
    visits = pd.read_csv(arguments.data / "survival" / "epileptic.csv")
    options: dict[str, Any] = {"id": "id", "time": "time", "features": ["dose"], "n_clusters": 1}
    options |= {"covariates": ["treat"], "event": ("followup", "event")}
    fit = common.fit_quietly(
        visits, arguments, "epileptic", 0, **options, **common.chain_options(arguments)
    )
    assert fit.event is not None and fit._panel.fates is not None
    for number, (cause, rows) in enumerate(fit.event.incidence.groupby("cause"), 1):
        seen = curves(lives_of(fit._panel.fates, number), None)
        ends = seen.reindex(rows["time"], method="ffill").filter(like="incidence_").to_numpy()
        table = rows.drop(columns="cluster").assign(its_lower=ends[:, 0], its_upper=ends[:, 1])
        table = table[table["time"] > table["time"].min()]
        inside = table["mean"].between(table["its_lower"], table["its_upper"])
        print(common.markdown(table[table["time"] % 500 == 0], ".3f"))
        print(
            f"{cause}: at most {(table['mean'] - table['observed']).abs().max():.3f} from the "
            f"Aalen-Johansen estimate, and in its interval at {inside.sum()} of {len(table)} times."
        )


def sweep(repeats: int = 5) -> None:
    """Print the least CPU time of a sweep over some short runs, which take turns."""
    options = {"data": ll.datasets.pbc(None), "id": "id", "time": "day"}
    options |= {"features": ll.datasets.PBC_MARKERS, "covariates": ["age", "sex"], "n_factors": 4}
    options |= {"num_chains": 1, "num_warmup": 299, "num_samples": 1}
    events = {"none": None, "death": ("futime", "death")}
    best = dict.fromkeys(events, np.inf)
    for name in [*events] * (repeats + 1):
        panel, settings = interpret(with_defaults(options | {"event": events[name]}))
        run = SamplerRun(panel, settings, jax.devices("cpu")[:1])
        began = time.process_time()
        sample([run])
        best[name] = min(best[name], 1000 * (time.process_time() - began) / settings.sweeps)
    table = pd.DataFrame({"event": list(best), "ms": list(best.values())})
    print(common.markdown(table.assign(ratio=table["ms"] / best["none"])))


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument(
        "studies",
        nargs="+",
        choices=("dropout", "unrelated", "apart", "current", "incidence", "sweep"),
    )
    parser.add_argument("--subjects", type=int, default=1500)
    parser.add_argument("--data", type=Path, help="the folder of real data")
    common.add_study_options(parser, seeds=20)
    common.add_chain_options(parser)
    arguments = parser.parse_args()
    for study in arguments.studies:
        if study == "sweep":
            sweep()
        elif study == "incidence":
            incidence(arguments)
        else:
            replicate(study, arguments)


if __name__ == "__main__":
    main()
