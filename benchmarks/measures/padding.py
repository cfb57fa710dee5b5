"""Which changes to the data compile again, and what the padding that spares the others costs."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.model.padding import Capacity, round_up
from lamb_long.runtime import compiled

from .timing import SHORT_FIT, Bench, Row, fit, seconds

N_FACTORS = 3
#: The cohort sizes over which the sharing of compilations is counted.
SIZES = range(30, 1001)


def refits(bench: Bench) -> Iterator[Row]:
    """PBC again with fewer subjects, rows or factors: compilations, and the cost of padding."""
    data, markers = ll.datasets.pbc(), ll.datasets.PBC_MARKERS
    layout = {"id": "id", "time": "day", "features": markers, "covariates": ["age", "sex"]}
    rng, ids = np.random.default_rng(0), data["id"].unique()
    cases = {
        "all": (data, N_FACTORS),
        "one subject fewer": (data[data["id"] != ids[0]], N_FACTORS),
        "10% fewer subjects": (
            data[data["id"].isin(rng.permutation(ids)[len(ids) // 10 :])],
            N_FACTORS,
        ),
        "10% fewer rows": (data.sample(frac=0.9, random_state=0), N_FACTORS),
        "one factor fewer": (data, N_FACTORS - 1),
    }
    panels = {name: (prepare(table, **layout), d) for name, (table, d) in cases.items()}
    for name, (panel, d) in panels.items():
        before = compiled.counts.total()
        fit(bench, panel, n_factors=d, **SHORT_FIT)
        if name != "all":
            yield Row(f"PBC again, {name}", f"{compiled.counts.total() - before} compilations", "0")

    def timed(name: str, padded: bool, num_warmup: int) -> float:
        panel, d = panels[name]
        exact = patch.object(Capacity, "of", lambda panel: Capacity(len(panel.ids), small=False))
        with nullcontext() if padded else exact:
            options = SHORT_FIT | {"n_factors": d, "num_warmup": num_warmup}
            return seconds(partial(fit, bench, panel, **options))

    for name in ("all", "10% fewer subjects", "one factor fewer"):
        runs = [
            (name, padded, length) for padded in (True, False) for length in (0, bench.sweeps(1500))
        ]
        turns = [[timed(*run) for run in runs] for _ in range(1 + 2 * bench.repeats)]
        best = list(map(min, zip(*turns, strict=True)))
        cost = (best[1] - best[0]) / (best[3] - best[2]) - 1
        yield Row(f"Padding's cost a sweep, PBC, {name}", f"{cost:+.0%}", "≤ 20%")

    for name, fewer in {"one subject": lambda n: n - 1, "10%": lambda n: n - n // 10}.items():
        share = np.mean(
            [round_up(n, coarse=True) == round_up(fewer(n), coarse=True) for n in SIZES]
        )
        sizes = f"{SIZES[0]} to {SIZES[-1]} subjects"
        yield Row(f"Small jobs of {sizes} that keep their shapes with {name} fewer", f"{share:.0%}")
