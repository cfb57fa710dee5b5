"""Speed and scale, as ratios within one run. Prints a Markdown table as it goes.

    python -m benchmarks.speed
    python -m benchmarks.speed paper pbc blocks --device gpu

The floor is the time to draw 200 x 206 float64 normals in a scan: one for each random effect of
the paper's largest cell. Times are the best of several, and leave compilation out.
"""

import os
import platform
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from lamb_long.runtime.devices import find_devices
from lamb_long.runtime.machine import count_cores

from . import common
from .measures import (
    blocks,
    efficiency,
    padding,
    release,
    replacements,
    scaling,
    sweeps,
    variational,
)
from .measures.timing import Bench, Row

MEASURES: dict[str, Callable[[Bench], Iterator[Row]]] = {
    "first_fit": release.first_fit,
    "refits": padding.refits,
    "counts": release.counts,
    "wide": release.wide,
    "sparse": release.sparse,
    "paper": sweeps.paper,
    "pbc": sweeps.pbc,
    "robust": sweeps.robust,
    "nuts_pbc": efficiency.on_pbc,
    "nuts_cell": efficiency.on_cell,
    "chains": sweeps.chains,
    "tenfold": scaling.tenfold,
    "large": scaling.large,
    "ragged": sweeps.ragged,
    "compilations": scaling.compilations,
    "families": sweeps.families,
    "blocks": blocks.by_block,
    "replacements": replacements.on_and_off,
    "vi_million": variational.million,
    "vi_long": variational.million_long,
    "vi_mixed": variational.million_mixed,
    "vi_predict": variational.predicted,
    "vi_mcmc": variational.against_mcmc,
    "vi_flaws": variational.flaws,
    "vi_nulls": variational.nulls,
    "vi_intervals": variational.intervals,
}


def main() -> None:
    listing = "\n".join(f"{name:14}{measure.__doc__}" for name, measure in MEASURES.items())
    parser = common.make_parser(f"{__doc__}\n{listing}")
    parser.add_argument("measures", nargs="*", default=["*"], help="names or patterns")
    parser.add_argument("--repeats", type=int, default=3, help="take the best of so many")
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the chains' lengths")
    parser.add_argument("--release", help="the Python of an environment with an earlier release")
    parser.add_argument("--data", type=Path, help="the scoreboard's folder of real data")
    arguments = parser.parse_args()
    names = common.select(arguments.measures, MEASURES)
    # Some measures run in a second process, which needs its share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    bench = Bench(
        arguments.device, arguments.repeats, arguments.size, arguments.release, arguments.data
    )
    devices, began = find_devices(bench.device), time.monotonic()
    print(
        f"{len(devices)} x {devices[0].device_kind}, {count_cores()} {platform.machine()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )
    print(f"| {' | '.join(Row._fields)} |\n{'| --- ' * len(Row._fields)}|", flush=True)
    for name in names:
        for row in MEASURES[name](bench):
            print(f"| {' | '.join(row)} |", flush=True)
    print(f"\nThis took {(time.monotonic() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
