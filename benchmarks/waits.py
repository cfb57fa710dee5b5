"""How long a user waits for a default fit, and for the demo, beside an earlier release.

    python -m benchmarks.waits FOLDER
    python -m benchmarks.waits FOLDER --release OLD/bin/python --data demo rats

FOLDER is the scoreboard's. Each fit has a new process and an empty cache, and is timed from before
the imports until it has its labels. The demo is run a second time with the cache that it left.
The two releases take turns, and need an idle machine. Each run adds a row to a CSV file; run again
to resume, or delete the rows that are to be measured again.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from . import common
from .scoreboard import read_options

COLUMNS = ("data", "version", "seconds", "cpu_seconds", "gigabytes", "sweeps", "ari")
COLD, WARM = "demo", "demo again"
THIS, RELEASE = "this", "release"
#: It uses only what both releases have.
_FIT = """
import json, sys
import pandas as pd
import lamb_long as ll

data = pd.read_csv(sys.argv[1]).drop(columns="label")
fit = ll.fit(data, progress=False, **json.loads(sys.argv[2]))
fit.labels.to_csv("labels.csv")
print(fit._settings.sweeps)
"""


def run(python: str, arguments: list[str], folder: Path) -> dict[str, Any]:
    """What a command costs in a folder that also holds its cache and its output."""
    environment = os.environ | {"LAMB_LONG_CACHE": str(folder / "cache")}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    with (folder / "out").open("w") as out, (folder / "errors").open("w") as errors:
        began = time.perf_counter()
        files: Any = {"cwd": folder, "stdout": out, "stderr": errors}
        with subprocess.Popen([python, *arguments], env=environment, **files) as process:
            _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit((folder / "errors").read_text())
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def measure(python: str, source: Path, name: str) -> Iterator[dict[str, Any]]:
    """The rows of one data set, or the demo's two."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if name == COLD:
            for turn in (COLD, WARM):
                yield {"data": turn} | run(python, ["-m", "lamb_long", "demo"], folder)
            return
        path = source.resolve() / f"{name}.csv"
        options = {"id": "id", "time": None} | read_options(source)[name]
        row = run(python, ["-c", _FIT, str(path), json.dumps(options)], folder)
        truth = pd.read_csv(path).groupby("id")["label"].first()
        labels = pd.read_csv(folder / "labels.csv", index_col=0).iloc[:, 0]
        ari = adjusted_rand_score(truth, labels[truth.index])
        yield {"data": name, "sweeps": int((folder / "out").read_text()), "ari": ari} | row


def tables(runs: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each run beside the release's, and then the fits of each version together."""
    wide = runs.pivot(index="data", columns="version")[list(COLUMNS[2:])]
    yield wide.set_axis(map(", ".join, wide.columns), axis=1).reset_index()
    fits = runs[~runs["data"].isin([COLD, WARM])].groupby("version")
    totals = fits["seconds"].agg(["size", "sum", "median", "max"])
    yield totals.assign(cpu_seconds=fits["cpu_seconds"].sum(), ari=fits["ari"].mean()).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["*"], help="(default: all, and the demo)")
    parser.add_argument("--release", help="the Python of an environment with an earlier release")
    parser.add_argument("--out", type=Path, default=common.RESULTS / "waits.csv")
    arguments = parser.parse_args()
    pythons = {THIS: sys.executable} | ({RELEASE: arguments.release} if arguments.release else {})
    names = common.select(arguments.data, [COLD, *read_options(arguments.folder)])
    for name, (version, python) in product(names, pythons.items()):
        done = pd.read_csv(arguments.out) if arguments.out.exists() else None
        if done is None or not ((done["data"] == name) & (done["version"] == version)).any():
            for row in list(measure(python, arguments.folder, name)):
                common.append_row(arguments.out, COLUMNS, row | {"version": version})
                print(f"{row['data']}, {version}: {row['seconds']:.1f} s", flush=True)
    for table in tables(pd.read_csv(arguments.out)):
        print(f"\n{common.markdown(table)}")


if __name__ == "__main__":
    main()
