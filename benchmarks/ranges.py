"""Whether trajectories stay within their features' possible ranges, on either scale.

    python -m benchmarks.ranges FIT.nc ... --ends GCS=3:15 MMSE=0:30 "*pct*=0:100"

Each file is a saved fit. A feature that is never negative must stay so, and probabilities and
shares of a read depth must not pass 1. ``--ends`` gives what else is known, by shell-style pattern.
The status is 1 if an observed mean or band leaves its range.
"""

import argparse
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import pandas as pd

import lamb_long as ll

from . import common

Ends = dict[str, tuple[float, ...]]
RARE, N_LEADING = 0.1, 4


def known_ranges(fit: ll.Fit, stated: Ends) -> pd.DataFrame:
    """By feature: the ends, which owe nothing to the package's own rule, and the share detected."""
    panel, found = fit._panel, {}
    for position, feature in enumerate(panel.schema.features):
        rows = panel.rows(position)
        share = feature.size_column and not feature.entry.continuous
        share = share and (panel.value[rows] <= panel.size[rows]).all()
        ends: tuple[float, ...] = (0 if panel.value[rows].min() >= 0 else -np.inf, np.inf)
        ends = next((own for name, own in stated.items() if fnmatch(feature.name, name)), ends)
        ends = (0, 1) if feature.levels or share else ends
        found[feature.name] = (*ends, np.mean(panel.side[rows] == 0))
    return pd.DataFrame.from_dict(found, "index", columns=["least", "most", "detected"])


def check(path: Path, stated: Ends) -> dict[str, object]:
    """How many features leave their range, and how many leading ones are seldom detected."""
    fit = ll.load(path)
    known = known_ranges(fit, stated)
    row: dict[str, object] = {"fit": path.stem, "features": len(known)}
    for scale in ("latent", "observed"):
        table = fit.trajectories(scale=scale).join(known, on="feature")
        inside = [
            table[end].between(table["least"], table["most"]) for end in ("mean", "lower", "upper")
        ]
        row[f"outside, {scale}"] = table["feature"][~np.all(inside, axis=0)].nunique()
        leading = fit.importance(scale=scale).index[:N_LEADING]
        row[f"rare leaders, {scale}"] = (known["detected"][leading] < RARE).sum()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("fits", nargs="+", type=Path)
    parser.add_argument("--ends", nargs="*", default=[], metavar="PATTERN=LOW:HIGH")
    arguments = parser.parse_args()
    pairs = (text.rsplit("=", 1) for text in arguments.ends)
    stated = {name: tuple(map(float, ends.split(":"))) for name, ends in pairs}
    table = pd.DataFrame([check(path, stated) for path in arguments.fits])
    print(common.markdown(table), table.sum(numeric_only=True).to_string(), sep="\n\n")
    raise SystemExit(int(table["outside, observed"].any()))


if __name__ == "__main__":
    main()
