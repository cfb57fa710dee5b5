"""How the time and memory of reading a file grow with its rows.

    python -m benchmarks.reading [--measurements 200000]

Each layout is written with so many measurements and with ten times as many, and read in a new
process, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lamb_long.data import prepare

FEATURES = [f"marker {letter}" for letter in "abcdefghij"]
N_VISITS = 5
Options = dict[str, Any]


def _visits(n_measurements: int) -> pd.DataFrame:
    rng, n = np.random.default_rng(0), n_measurements // len(FEATURES) // N_VISITS
    subject, visit = np.divmod(np.arange(n * N_VISITS), N_VISITS)
    values = rng.normal(10, 1, (n, len(FEATURES)))[subject] + rng.normal(size=(len(visit), 10))
    dates = pd.Timestamp("2020") + pd.to_timedelta(90 * visit + subject % 365, "D")
    return pd.DataFrame(values.round(3), columns=FEATURES).assign(
        id=subject, date=dates, age=np.where(visit, np.nan, 30 + subject % 50)
    )


def _by_visit(table: pd.DataFrame, folder: Path) -> Options:
    table.to_csv(folder / "a.csv", index=False)
    return {"data": folder / "a.csv", "read_options": {"na_values": [-999]}}


def _by_measurement(table: pd.DataFrame, folder: Path) -> Options:
    """With a column of units, and a tenth of the rows repeated on a second panel."""
    rows = table.melt(["id", "date", "age"]).assign(unit="g/L", panel="A")
    pd.concat([rows, rows[::10].assign(panel="B")]).to_csv(folder / "a.csv", index=False)
    return {"data": folder / "a.csv", "names_from": "variable", "values_from": "value"}


def _side_by_side(table: pd.DataFrame, folder: Path) -> Options:
    wide = table.assign(visit=table.index % N_VISITS).pivot(index="id", columns="visit")
    wide.set_axis([f"{name}_{k}" for name, k in wide.columns], axis=1).to_csv(folder / "a.csv")
    return {"data": folder / "a.csv"}


def _matrix(table: pd.DataFrame, folder: Path) -> Options:
    """Here the rows are features, of 100 samples."""
    names = [f"S{k}" for k in range(100)]
    values = table[FEATURES].to_numpy().reshape(len(names), -1).T
    pd.DataFrame(values, columns=names).rename("g{}".format).to_csv(folder / "a.csv")
    sheet = table.drop(columns=FEATURES)[: len(names)].set_axis(names)
    return {"data": folder / "a.csv", "samples": sheet}


def _workbook(table: pd.DataFrame, folder: Path) -> Options:
    table.to_excel(folder / "a.xlsx", index=False)
    return {"data": folder / "a.xlsx"}


LAYOUTS: dict[str, Callable[[pd.DataFrame, Path], Options]] = {
    "a row a visit": _by_visit,
    "a row a measurement": _by_measurement,
    "side by side": _side_by_side,
    "matrix and samples": _matrix,
    "Excel": _workbook,
}


def _peak() -> float:
    """The most memory that this process has held, in MB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _read(warm_up: Options, options: Options) -> tuple[float, float]:
    """The processor's seconds and the MB that one reading adds, after libraries have loaded."""
    common = {"id": "id", "time": "date", "covariates": ["age"]}
    prepare(**warm_up, **common)
    before, start = _peak(), time.process_time()
    prepare(**options, **common)
    return time.process_time() - start, _peak() - before


def _write(layout: str, n_measurements: int, folder: Path) -> Options:
    (folder := folder / f"{layout} {n_measurements}").mkdir()
    return LAYOUTS[layout](_visits(n_measurements), folder)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--measurements", type=int, default=200_000, help="a multiple of 1,000")
    small = parser.parse_args().measurements
    print(f"| Layout | {small:,} values | {10 * small:,} values | Time | Memory |")
    print("|---" * 5 + "|")
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for layout in LAYOUTS:
            sizes = (1000, small, 10 * small)
            tiny, *files = (pool.submit(_write, layout, n, Path(folder)).result() for n in sizes)
            (t1, m1), (t2, m2) = (pool.submit(_read, tiny, file).result() for file in files)
            print(
                f"| {layout} | {t1:.1f} s, {m1:.0f} MB | {t2:.1f} s, {m2:.0f} MB "
                f"| x {t2 / t1:.1f} | x {m2 / max(m1, 1):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
