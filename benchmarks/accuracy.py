"""The simulation study. Each finished run adds a row to a CSV file; run again to resume.

    python -m benchmarks.accuracy                                  # every design, 5 seeds
    python -m benchmarks.accuracy --designs 'paper_*_n100' --methods '*'
    python -m benchmarks.accuracy --designs paper --seeds 50 --concentration 0.1 1 10 50
    python -m benchmarks.accuracy_report                           # tables and figure

Designs are chosen by name, by pattern or by group:
paper, stress, cohorts, models, invariance, weak.
"""

import argparse
import csv
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from lamb_long.inference.many import group_size
from lamb_long.runtime.devices import find_devices

from . import common, oracle, scores
from .designs import DESIGNS, HELD_OUT_SEED, Sample
from .methods import BASELINES, METHODS, MODELS, Job

TABLE = common.RESULTS / "accuracy.csv"
OWN_PRIOR = "default"
#: The shape and rate of the paper's four Gamma priors for the concentration.
CONCENTRATIONS = ("0.1", "1", "10", "50")


class Run(NamedTuple):
    """What identifies a row. ``chains`` is "chains/warm-up/samples/thin", as far as given."""

    design: str
    method: str
    concentration: str
    chains: str
    seed: int


COLUMNS = (*Run._fields, "error", *scores.COLUMNS)


def _shape(name: str) -> tuple[Any, ...]:
    design = DESIGNS[name]
    data, truth, families = design.draw(0).study
    return data["feature"].nunique(), len(truth), len(families), str(design.options)


def plan(arguments: argparse.Namespace) -> list[Run]:
    """Every run that was asked for, with those that can share a compilation side by side."""
    groups = {design.group for design in DESIGNS.values()}
    names = common.select([p for p in arguments.designs if p not in groups], DESIGNS)
    names += [name for name, design in DESIGNS.items() if design.group in arguments.designs]
    names += [twin for name in names if (twin := DESIGNS[name].twin)]
    shapes = {name: _shape(name) for name in DESIGNS if name in names}
    chains = "/".join(
        "auto" if n is None else str(n) for n in common.chain_options(arguments).values()
    )
    runs = [
        Run(name, method, prior, chains, seed)
        if method in MODELS
        else Run(name, method, OWN_PRIOR, "", seed)
        for method, name, seed, prior in product(
            common.select(arguments.methods, METHODS),
            shapes,
            range(arguments.seeds),
            arguments.concentration,
        )
    ]
    return sorted(dict.fromkeys(runs), key=lambda run: shapes[run.design])


def _predicts(run: Run, arguments: argparse.Namespace) -> bool:
    return arguments.predict and run.method == "lamb_long" and DESIGNS[run.design].group == "paper"


def _finished(arguments: argparse.Namespace) -> Iterator[Run]:
    """The runs in the file that did not fail and have all that is now asked for."""
    with arguments.out.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if row["labels"]:
                run = Run._make([*(row[name] for name in Run._fields[:-1]), int(row["seed"])])
                if run.design in DESIGNS and (row["new_ari_1"] or not _predicts(run, arguments)):
                    yield run


def _job(run: Run, sample: Sample) -> Job:
    design = DESIGNS[run.design]
    job = MODELS[run.method](design, sample.study) | {"seed": design.sampler_seed(run.seed)}
    if run.concentration != OWN_PRIOR:
        prior = (float(run.concentration),) * 2
        job["priors"] = replace(job.get("priors", ll.Priors()), concentration=prior)
    return job


def _score(
    run: Run, sample: Sample, fit: ll.Fit | Exception | None, arguments: argparse.Namespace
) -> dict[str, Any]:
    design, study = DESIGNS[run.design], sample.study
    if isinstance(fit, Exception):
        return {"error": f"{type(fit).__name__}: {fit}"}
    if fit is None:
        return scores.score_partition(BASELINES[run.method](study, run.seed), study.truth)
    row = scores.score_fit(fit, sample)
    if design.source in oracle.DESIGNS and not design.twin:
        row["oracle_ari"] = adjusted_rand_score(study.truth, oracle.classify(design.source, study))
    if _predicts(run, arguments):
        row |= scores.score_prediction(fit, design.draw(HELD_OUT_SEED + run.seed).study)
    return row


def execute(runs: Sequence[Run], arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Fit some runs side by side, and yield the row of each."""
    samples = {run: DESIGNS[run.design].draw(run.seed) for run in runs}
    jobs = {run: _job(run, sample) for run, sample in samples.items() if run.method in MODELS}
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        options = common.chain_options(arguments)
        fits = ll.fit_many(jobs, device=arguments.device, progress=False, **options)
    for run, sample in samples.items():
        yield run._asdict() | _score(run, sample, fits.get(run), arguments)


def _parse() -> argparse.Namespace:
    parser = common.make_parser(__doc__)
    parser.add_argument("--designs", nargs="+", default=["*"], help="(default: all)")
    parser.add_argument("--methods", nargs="+", default=["lamb_long"], help=", ".join(METHODS))
    parser.add_argument("--seeds", type=int, default=5, help="replicates; the paper has 50")
    parser.add_argument(
        "--concentration",
        nargs="+",
        default=[OWN_PRIOR],
        choices=[OWN_PRIOR, *CONCENTRATIONS],
        help="a of the Gamma(a, a) prior (default: each method's own)",
    )
    parser.add_argument("--predict", action="store_true", help="place new subjects in paper cells")
    parser.add_argument("--list", action="store_true", help="print the runs left, and stop")
    parser.add_argument("--out", type=Path, default=TABLE)
    common.add_chain_options(parser)
    return parser.parse_args()


def main() -> None:
    arguments = _parse()
    done = set(_finished(arguments)) if arguments.out.exists() else set()
    left = [run for run in plan(arguments) if run not in done]
    print(f"{len(left)} runs to do; {len(done)} are in {arguments.out}", flush=True)
    if arguments.list:
        print("\n".join(" ".join(map(str, run)) for run in left))
        return
    began, size = time.monotonic(), group_size(find_devices(arguments.device))
    for first in range(0, len(left), size):
        for count, row in enumerate(execute(left[first : first + size], arguments), first + 1):
            common.append_row(arguments.out, COLUMNS, row)
            shown = ("error", "ari", "k", "true_k", "n_factors", "sweeps", "warned")
            print(
                f"{count}/{len(left)} {time.monotonic() - began:.0f} s: {row['design']}",
                f"{row['method']} seed {row['seed']}:",
                ", ".join(
                    f"{name} {row[name]:.5}"
                    if isinstance(row[name], float)
                    else f"{name} {row[name]}"
                    for name in shown
                    if name in row
                ),
                flush=True,
            )


if __name__ == "__main__":
    main()
