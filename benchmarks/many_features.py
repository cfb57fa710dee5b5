"""Whether keeping the most variable features helps on real data. Run again to resume.

    python -m benchmarks.many_features FOLDER

The folder is that of benchmarks.scoreboard, whose results give the scores with all features.
"""

import time
from itertools import product
from pathlib import Path

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from . import common
from .scoreboard import read_options

SCORES = ["k", "labels", "cut", "cpu_seconds"]
COLUMNS = ("data", "seed", "max_features", *SCORES)


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", nargs="+", default=["golub", "srbct", "pbmc"])
    parser.add_argument("--max-features", type=int, default=200)
    common.add_study_options(parser, seeds=1)
    arguments = parser.parse_args()
    out, most = common.results_file(arguments, "many_features"), arguments.max_features
    for seed, name in product(range(arguments.first_seed, arguments.seeds), arguments.data):
        if out.exists() and [name, seed, most] in pd.read_csv(out).iloc[:, :3].to_numpy().tolist():
            continue
        data = pd.read_csv(arguments.folder / f"{name}.csv")
        truth, began = data.groupby("id")["label"].first(), time.process_time()
        options = {"id": "id", "time": None, "ignore": ["label"], "num_chains": 2}
        options |= read_options(arguments.folder)[name] | {"max_features": most}
        fit = common.fit_quietly(data, arguments, f"{name}.{most}", seed, **options)
        row = {"data": name, "seed": seed, "max_features": most, "k": fit.n_clusters}
        row["cpu_seconds"] = round(time.process_time() - began)
        for column, found in (("labels", fit), ("cut", fit.cut(truth.nunique()))):
            row[column] = adjusted_rand_score(truth, found.labels[truth.index])
        common.append_row(out, COLUMNS, row)
    whole = pd.read_csv(common.RESULTS / "scoreboard.csv").assign(max_features="all")
    runs = pd.concat([pd.read_csv(out), whole[whole["data"].isin(arguments.data)]])
    means = runs.astype({"max_features": str}).groupby(["data", "max_features"])[SCORES].mean()
    print(common.markdown(means.reset_index()))


if __name__ == "__main__":
    main()
