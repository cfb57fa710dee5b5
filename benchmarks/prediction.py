"""The time and memory of ``predict`` on physionet2012, beside an earlier release.

    python -m benchmarks.prediction --data DIR --release PYTHON --fits DIR

Each release makes a short fit to 498 patients, with its own choices of families and factors. A new
process with an empty cache then loads a fit and places the other 500. Today's code does so again,
and places twenty of them one at a time. Times are CPU seconds. The earlier release runs this file
too, so it uses only the first release's public names.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lamb_long as ll

N_NEW, N_SINGLE = 500, 20
SHORT_FIT: dict[str, Any] = {"num_chains": 2, "num_warmup": 100, "num_samples": 500}


def _work(task: str, data: str, path: str) -> dict[str, Any]:
    visits = pd.read_csv(data).loc[:, :"pH"]
    ids = visits["id"].unique()[-N_NEW:]
    new = visits["id"].isin(ids)
    if task == "fit":
        ll.fit(visits[~new], id="id", time="time", progress=False, **SHORT_FIT).save(path)
        return {}
    fit, seconds = ll.load(path), []
    more = [visits[new], *(visits[visits["id"] == k] for k in ids[:N_SINGLE])]
    for table in (visits[new], *more * (task == "today")):
        began = time.process_time()
        fit.predict(table)
        seconds.append(time.process_time() - began)
    row = {
        "first call, s": seconds[0],
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    if task == "today":
        row |= {"second call, s": seconds[1], "one patient, ms": 1e3 * np.median(seconds[2:])}
    return row


def _run(python: str, *arguments: str | Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"LAMB_LONG_CACHE": cache}
        if python != sys.executable:
            environment.pop("PYTHONPATH", None)
        command = [python, "-P", __file__, "--work", *map(str, arguments)]
        return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    if sys.argv[1:2] == ["--work"]:
        warnings.simplefilter("ignore", ll.LambLongWarning)
        print(json.dumps(_work(*sys.argv[2:])))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--release", required=True, help="the Python of an earlier release")
    parser.add_argument("--fits", type=Path, required=True, help="where the two fits are kept")
    arguments = parser.parse_args()
    data = arguments.data / "survival" / "physionet2012.csv"
    pythons = {"release": arguments.release, "today": sys.executable}
    paths = {name: arguments.fits / f"prediction.{name}.nc" for name in pythons}
    arguments.fits.mkdir(parents=True, exist_ok=True)
    for name, python in pythons.items():
        if not paths[name].exists():
            _run(python, "fit", data, paths[name])
    pairs = ("release", "release"), ("today", "release"), ("today", "today")
    rows = {(code, fit): _run(pythons[code], code, data, paths[fit]) for code, fit in pairs}
    print(pd.DataFrame(rows).T.rename_axis(["code", "fit"]).round(2).to_string())


if __name__ == "__main__":
    main()
