"""Does every fit finish? Short fits over a grid of shapes, each in a process with a time limit.

    python -m benchmarks.hangs --python A/bin/python B/bin/python --out hangs.csv
    python -m benchmarks.hangs "fit-44-58-spline-*"

A case is named CALL-SUBJECTS-FEATURES-TREND-FACTORS-FAMILY, and ends by predicting its own
subjects. Each Python runs this checkout with its own libraries. Cases that finished in the file
given to --out are not run again. The status is 1 if any case failed or ran out of time.
"""

import argparse
import csv
import subprocess
import sys
import time
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import lamb_long as ll

from . import common
from .families import Feature, simulate

ROOT = Path(__file__).parents[1]
COLUMNS = ("case", "python", "jax", "outcome", "seconds")
FINISHED = "finished"
#: Each trend's random effects for a feature.
TRENDS = {"constant": 1, "linear": 2, "spline": 5}
VERSIONS = "import jax, platform; print(platform.python_version(), jax.__version__)"


class Case(NamedTuple):
    """One way to fit data of one shape."""

    call: str
    subjects: int
    features: int
    trend: str
    factors: int
    family: str

    def run(self) -> None:
        """Fit, with chains side by side, and predict."""
        features = [Feature(f"y{k}", self.family) for k in range(self.features)]
        job = simulate(features, seed=0, n_subjects=self.subjects, n_visits=10).job
        job |= {"covariates": None, "trend": self.trend, "n_factors": self.factors}
        job |= {"method": "variational"} if self.call == "variational" else {"num_warmup": 50}
        with warnings.catch_warnings(action="ignore", category=ll.LambLongWarning):
            if self.call == "fit_many":
                fit = common.fit_all([{"seed": 0}, {"seed": 1}], num_samples=50, **job)[0]
            else:
                fit = ll.fit(num_samples=50, progress=False, **job)
            fit.predict(job["data"])


_GRID = product(
    ("fit", "fit_many", "variational"),
    (44, 300),
    (6, 58, 200),
    TRENDS,
    (2, 8, 20),
    ("gaussian", "student_t", "bernoulli", "negative_binomial"),
)
CASES = {
    "-".join(map(str, case)): case
    for case in map(Case._make, _GRID)
    if case.factors <= case.features * TRENDS[case.trend]
}


def attempt(python: str, name: str, seconds: float) -> str:
    """How a case ends in a process of its own."""
    command = [python, "-c", f"from benchmarks.hangs import CASES; CASES[{name!r}].run()"]
    try:
        status = subprocess.run(command, cwd=ROOT, timeout=seconds, check=False).returncode
    except subprocess.TimeoutExpired:
        return "out of time"
    return f"status {status}" if status else FINISHED


def _finished(path: Path | None) -> set[tuple[str, ...]]:
    if path is None or not path.exists():
        return set()
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return {(r["case"], r["python"], r["jax"]) for r in rows if r["outcome"] == FINISHED}


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--python", nargs="+", default=[sys.executable], help="interpreters")
    parser.add_argument("--timeout", type=float, default=900, help="seconds for each case")
    parser.add_argument("--out", type=Path, help="a CSV file to add to, and to resume from")
    arguments = parser.parse_args(words)
    names, done = common.select(arguments.cases, CASES), _finished(arguments.out)
    # Cases run in the checkout, where a relative path would mean something else.
    pythons = [str(Path(p).absolute()) if Path(p).exists() else p for p in arguments.python]
    versions = {p: subprocess.check_output([p, "-c", VERSIONS], text=True).split() for p in pythons}
    failed = False
    for name, python in product(names, pythons):
        if (key := (name, *versions[python])) in done:
            continue
        began = time.monotonic()
        outcome = attempt(python, name, arguments.timeout)
        row = dict(zip(COLUMNS, (*key, outcome, round(time.monotonic() - began)), strict=True))
        print("{case}, Python {python}, JAX {jax}: {outcome} after {seconds} s".format(**row))
        sys.stdout.flush()
        if arguments.out:
            common.append_row(arguments.out, COLUMNS, row)
        failed |= outcome != FINISHED
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
