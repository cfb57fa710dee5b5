"""Options and output that the benchmarks share."""

import argparse
import csv
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

import lamb_long as ll

RESULTS = Path(__file__).parent / "results"
CHAIN_OPTIONS = {"num_chains": 4, "num_warmup": None, "num_samples": None, "thin": None}
#: The columns of a simulated study, as ``lamb_long.fit`` is told them.
LAYOUT: dict[str, Any] = {
    "id": "id",
    "time": "time",
    "names_from": "feature",
    "values_from": "value",
    "covariates": ["x"],
}


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with ``--device``, whose help starts with a module's docstring."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", help="cpu or gpu (default: JAX's choice)")
    return parser


def add_chain_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that set the chains' number and length."""
    for name, default in CHAIN_OPTIONS.items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=int, default=default, help="(default: as in lamb_long.fit)")


def chain_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """What ``add_chain_options`` added, for ``lamb_long.fit``."""
    return {name: getattr(arguments, name) for name in CHAIN_OPTIONS}


def select(patterns: Iterable[str], names: Iterable[str]) -> list[str]:
    """The names that match any shell-style pattern, in their own order."""
    names, chosen = list(names), set()
    for pattern in patterns:
        if not (matches := [name for name in names if fnmatchcase(name, pattern)]):
            raise SystemExit(f"Nothing matches {pattern!r}. Choose from: {', '.join(names)}.")
        chosen.update(matches)
    return [name for name in names if name in chosen]


def fit_all(jobs: Iterable[dict[str, Any]], **options: Any) -> list[ll.Fit]:
    """``fit_many``, where any failure is an error."""
    fits = []
    for outcome in ll.fit_many(jobs, progress=False, **options):
        if isinstance(outcome, Exception):
            raise outcome
        fits.append(outcome)
    return fits


def add_study_options(parser: argparse.ArgumentParser, seeds: int) -> None:
    """Add the options of a study whose rows go to a file."""
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", choices=("mcmc", "variational"), default="mcmc")
    parser.add_argument("--out", type=Path, help="(default: the method's file in results/)")
    parser.add_argument("--fits", type=Path, help="keep checkpoints here, to score them again")


def results_file(arguments: argparse.Namespace, name: str) -> Path:
    """Where the rows of a study go."""
    suffix = "" if arguments.method == "mcmc" else f"_{arguments.method}"
    return arguments.out or RESULTS / f"{name}{suffix}.csv"


def finished(path: Path, column: str) -> set[tuple[str, int]]:
    """The names and seeds that have a row."""
    if not path.exists():
        return set()
    return set(pd.read_csv(path)[[column, "seed"]].itertuples(index=False, name=None))


def checkpoint(arguments: argparse.Namespace, name: str, seed: int) -> Path | None:
    """Where one run of a study is kept, if it is."""
    if not arguments.fits:
        return None
    arguments.fits.mkdir(parents=True, exist_ok=True)
    return arguments.fits / f"{name}.{seed}.{arguments.method}.npz"


def fit_quietly(
    data: pd.DataFrame, arguments: argparse.Namespace, name: str, seed: int, **options: Any
) -> ll.Fit:
    """One run of a study, from its checkpoint if it has one."""
    options |= {"seed": seed, "method": arguments.method, "device": arguments.device}
    options["checkpoint"] = checkpoint(arguments, name, seed)
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        return ll.fit(data, progress=False, **options)


def append_row(path: Path, columns: Sequence[str], row: Mapping[str, Any]) -> None:
    """Add a row to a CSV file, which is begun if need be. Floats keep four decimals."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        if file.tell() == 0:
            writer.writeheader()
        writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()})


def count_sweeps(fit: ll.Fit) -> int:
    """How long each chain ran, or the most steps that a variational start took."""
    if fit._settings.method == "variational":
        return fit._draws.method.dataset.sizes["step"]
    return fit._settings.sweeps


def markdown(table: pd.DataFrame, floats: str = ".2f") -> str:
    """A table without its index. Missing values are left blank."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return ""
        return format(value, floats) if isinstance(value, float) else str(value)

    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)
