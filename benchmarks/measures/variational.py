"""Variational inference: large cohorts, and its speed and intervals beside the sampler's."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from sklearn.metrics import adjusted_rand_score

import lamb_long as ll
from lamb_long.datasets._cohorts import COHORTS, Cohort
from lamb_long.runtime.cache import VARIABLE

from ..common import LAYOUT
from .scaling import GB, in_new_process, large_study, peak_memory
from .timing import Bench, Row
from .timing import fit as default_fit

SHARES = (0.5, 0.3, 0.195, 0.005)
TARGET = "≤ 900 s, 12 GB"
#: A long file is written so many visits at a time, and a folder so many subjects to a file.
PIECE = 50_000
#: It writes a table with a row for each visit, and gives the flags that the file needs.
Writer = Callable[[pd.DataFrame, Path], list[str]]
WIDE: dict[str, Any] = {"id": "id", "time": "time", "covariates": ["x"]}
NULLS = [name for name, cohort in COHORTS.items() if cohort.sizes == (200,)]


class _Cost(NamedTuple):
    """The command, from an empty cache. Times are in seconds and memory in bytes."""

    to_clusters: float
    to_end: float
    peak: int
    ari: float
    sizes: list[int]

    def __str__(self) -> str:
        return (
            f"{self.to_clusters:.0f} s to clusters.csv and {self.to_end:.0f} s with the report, "
            f"{self.peak / GB:.2f} GB, ARI {self.ari:.4f}, sizes {self.sizes}"
        )


def _fit(bench: Bench, data: Any, **options: Any) -> ll.Fit:
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        return ll.fit(data, calibrate=False, progress=False, device=bench.device, **options)


def _write_wide(table: pd.DataFrame, path: Path) -> list[str]:
    table.to_parquet(path)
    return []


def _write_long(table: pd.DataFrame, path: Path) -> list[str]:
    def piece(first: int) -> pa.Table:
        rows = table[first : first + PIECE].melt(["id", "time", "x"], var_name="feature")
        rows = rows.sort_values(["id", "time"], kind="stable")
        return pa.Table.from_pandas(rows, preserve_index=False)

    with parquet.ParquetWriter(path, piece(0).schema) as writer:
        for first in range(0, len(table), PIECE):
            writer.write_table(piece(first))
    return ["--names-from", "feature", "--values-from", "value"]


def _write_mixed(table: pd.DataFrame, path: Path) -> list[str]:
    """Five features become yes or no, and five become counts. None of them holds the clusters."""
    rng, flags = np.random.default_rng(1), []
    for name in table.columns[-10:-5]:
        table[name] = rng.logistic(size=len(table)) < table[name]
    for name in table.columns[-5:]:
        table[name] = rng.poisson(np.exp(1 + table[name] / 3))
        flags += ["--family", f"{name}=poisson"]
    return _write_wide(table, path) + flags


def _draw(n: int) -> tuple[pd.DataFrame, np.ndarray]:
    cohort = Cohort(tuple(round(share * n) for share in SHARES), visits=(5, 5))
    return cohort.draw_wide(np.random.default_rng(0))


def _write_cohort(write: Writer, path: Path, n: int) -> tuple[list[str], np.ndarray]:
    table, truth = _draw(n)
    return write(table, path), truth


def _command(bench: Bench, n: int, write: Writer = _write_wide) -> _Cost:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        flags, truth = in_new_process(_write_cohort, write, folder / "cohort.parquet", n)
        command = [sys.executable, "-m", "lamb_long", "fit", folder / "cohort.parquet", *flags]
        command.append("--no-calibrate")
        command += ["--id", "id", "--time", "time", "--covariates", "x", "--no-progress"]
        command += ["--method", "variational", "--out", folder / "out"]
        command += ["--device", bench.device] if bench.device else []
        began, environment = time.time(), os.environ | {VARIABLE: str(folder / "cache")}
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("The command failed.")
        written, seconds = folder / "out" / "clusters.csv", time.time() - began
        labels = pd.read_csv(written)["cluster"]
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        found = adjusted_rand_score(truth, labels), labels.value_counts().tolist()
        return _Cost(written.stat().st_mtime - began, seconds, peak, *found)


def million(bench: Bench) -> Iterator[Row]:
    """100,000 and 1,000,000 subjects x 20 features x 5 visits, from Parquet to clusters.csv."""
    n = round(100_000 * bench.size)
    tenth = _command(bench, n)
    yield Row(f"{n:,} subjects", f"{tenth.to_clusters:.0f} s", "", str(tenth))
    whole = _command(bench, 10 * n)
    yield Row(f"{10 * n:,} subjects", f"{whole.to_clusters:.0f} s", TARGET, str(whole))
    ratios = f"{whole.to_clusters / tenth.to_clusters:.1f} x, {whole.peak / tenth.peak:.1f} x"
    yield Row("10 x the subjects: time, memory", ratios, "≤ 10")


def million_long(bench: Bench) -> Iterator[Row]:
    """The million subjects again, in a file with a row for each measurement."""
    cost = _command(bench, round(1_000_000 * bench.size), _write_long)
    yield Row("A row for each measurement", f"{cost.to_clusters:.0f} s", TARGET, str(cost))


def million_mixed(bench: Bench) -> Iterator[Row]:
    """The million subjects again, with half of the features binary or counts."""
    cost = _command(bench, round(1_000_000 * bench.size), _write_mixed)
    yield Row("Half of the features discrete", f"{cost.to_clusters:.0f} s", TARGET, str(cost))


def _write_folder(bench: Bench, folder: Path, n: int) -> np.ndarray:
    """Save a fit to a further fiftieth of the subjects, and write these n in several files."""
    table, truth = _draw(n + n // 50)
    _fit(bench, table[table["id"] >= n], method="variational", **WIDE).save(folder / "fit.nc")
    (folder / "cohort").mkdir()
    for part, rows in table[table["id"] < n].groupby(table["id"] // PIECE):
        rows.to_parquet(folder / "cohort" / f"{part}.parquet", index=False)
    return truth[:n]


def _predict(folder: Path) -> tuple[np.ndarray, float, int]:
    fit, began = ll.load(folder / "fit.nc"), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
        labels = fit.predict(folder / "cohort").to_numpy().argmax(1)
    return labels, time.perf_counter() - began, peak_memory()


def predicted(bench: Bench) -> Iterator[Row]:
    """A million new subjects in a Parquet folder, placed by a fit to 20,000 others."""
    with tempfile.TemporaryDirectory() as name:
        truth = in_new_process(_write_folder, bench, Path(name), round(1_000_000 * bench.size))
        labels, seconds, peak = in_new_process(_predict, Path(name))
    detail = f"{peak / GB:.2f} GB, ARI {adjusted_rand_score(truth, labels):.4f}"
    yield Row(f"Predicting {len(truth):,} subjects", f"{seconds:.0f} s", detail=detail)


def _timed(bench: Bench, method: str) -> tuple[float, str]:
    os.environ[VARIABLE] = ""
    data, truth, _ = large_study(round(20_000 * bench.size), 100)
    began = time.perf_counter()
    fit = _fit(bench, data, method=method, num_samples=1000, **LAYOUT)
    seconds, ari = time.perf_counter() - began, adjusted_rand_score(truth, fit.labels)
    return seconds, f"ARI {ari:.4f}, {len(fit.diagnostics.problems)} warnings"


def against_mcmc(bench: Bench) -> Iterator[Row]:
    """20,000 subjects x 100 features by both methods. The chains stop at their first try."""
    seconds, detail = in_new_process(_timed, bench, "variational")
    yield Row("20,000 x 100, variational", f"{seconds:.0f} s", "", detail)
    sampled, detail = in_new_process(_timed, bench, "mcmc")
    yield Row("20,000 x 100, MCMC", f"{sampled:.0f} s", "", detail)
    yield Row("Variational against MCMC", f"{sampled / seconds:.0f} x as fast", "≥ 20")


def _flawed(bench: Bench, name: str) -> tuple[float, str]:
    os.environ[VARIABLE] = ""
    cohort = replace(COHORTS[name], sizes=(round(100_000 * bench.size),))
    table, began = cohort.draw_wide(np.random.default_rng(0))[0], time.perf_counter()
    found = default_fit(bench, table, method="variational", **WIDE)
    clusters, seconds = found.n_clusters, time.perf_counter() - began
    return seconds, f"{seconds:.0f} s, {peak_memory() / GB:.2f} GB, clusters: {clusters}"


def flaws(bench: Bench) -> Iterator[Row]:
    """Default fits to 100,000 subjects with a flaw, against clean data. Each compiles afresh."""
    clean, detail = in_new_process(_flawed, bench, "clean_one")
    yield Row("Clean data", f"{clean:.0f} s", detail=detail)
    for flaw in ("volatile_subjects", "heavy_effects", "entry_errors", "detection_limit"):
        seconds, detail = in_new_process(_flawed, bench, f"{flaw}_one")
        yield Row(f"With {flaw.replace('_', ' ')}", f"{seconds / clean:.1f} x", "≤ 3", detail)


def nulls(bench: Bench) -> Iterator[Row]:
    """Cohorts of 100,000 subjects with a flaw and no clusters."""
    for name in NULLS:
        cohort = replace(COHORTS[name], sizes=(round(100_000 * bench.size),))
        began, table = time.perf_counter(), cohort.draw_wide(np.random.default_rng(0))[0]
        fit = _fit(bench, table, method="variational", **WIDE)
        starts = fit.diagnostics.table
        yield Row(
            f"Clusters among {cohort.sizes[0]:,} subjects: {name}",
            str(fit.n_clusters),
            "1",
            f"by start {starts['n_clusters'].tolist()}, of {starts['n_components'].tolist()} "
            f"components; {len(fit.diagnostics.problems)} warnings; "
            f"{time.perf_counter() - began:.0f} s",
        )


def _estimates(fit: ll.Fit) -> dict[str, pd.DataFrame]:
    """The mean and 95% interval of each kind of quantity."""
    tables = {
        "fixed effects": fit.fixed_effects(),
        "trajectories": fit.trajectories().set_index(["feature", "cluster", "level", "time"]),
        "importance": fit.feature_importance.rename(columns={"importance": "mean"}).head(5),
    }
    with suppress(KeyError):
        draws = fit.to_arviz(full=True).posterior["residual_sd"].to_series().unstack()
        ends = {"lower": draws.quantile(0.025), "upper": draws.quantile(0.975)}
        tables["residual sds"] = pd.DataFrame({"mean": draws.mean(), **ends})
    return tables


def intervals(bench: Bench) -> Iterator[Row]:
    """The width of variational 95% intervals over the sampler's, and how far their centres are."""
    jobs = {"PBC": {"id": "id", "time": "day", "features": ll.datasets.PBC_MARKERS}}
    jobs["PBC"] |= {"data": ll.datasets.pbc(), "covariates": ["age", "sex"]}
    for name in ("clean_three", "discrete_signal", "large_skewed_three"):
        data, _, families = ll.datasets.simulate(name)
        jobs[name] = {"data": data, "families": families or None, "num_samples": 1000} | LAYOUT
    for name, job in jobs.items():
        sampled = _fit(bench, **job)
        approximate = _fit(bench, method="variational", **job).cut(sampled.n_clusters)
        theirs, ours = _estimates(sampled), _estimates(approximate)
        for kind, table in theirs.items():
            own, width = ours[kind].reindex(table.index), table["upper"] - table["lower"]
            ratio = ((own["upper"] - own["lower"]) / width).quantile([0.05, 0.5, 0.95]).tolist()
            offset = ((own["mean"] - table["mean"]).abs() / width * 3.92).quantile([0.5, 0.95])
            yield Row(
                f"Interval width, {name}: {kind}",
                "{1:.2f} ({0:.2f} to {2:.2f})".format(*ratio),
                detail="centres {:.2f} sds apart, and 95% within {:.2f}".format(*offset),
            )
        pair = sampled, approximate
        sure = " and ".join(f"{fit.membership.max(axis=1).mean():.3f}" for fit in pair)
        gaps = " and ".join(f"{f.hierarchy['gap_probability'][f.n_clusters]:.2f}" for f in pair)
        ari = adjusted_rand_score(sampled.labels, approximate.labels)
        detail = f"sampled and variational: top probability {sure}; real gaps {gaps}"
        yield Row(f"ARI between the methods, {name}", f"{ari:.2f}", detail=detail)
