"""Print the accuracy study's tables in Markdown, and draw its figure."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score

from .accuracy import OWN_PRIOR, TABLE
from .common import markdown
from .designs import DESIGNS
from .methods import BASELINES, METHODS
from .scores import VISITS

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "accuracy.png"
CELL = {"scenario": "scenario", "n_clusters": "K", "n_noise": "noise features"}
MEANS = {
    "ari": "mean ARI",
    "right_k": "true K found",
    "k": "mean K",
    "top_probability": "top probability",
    "share_correct": "share correct",
    "signal_first": "signal ranked first",
    "oracle_ari": "oracle's ARI",
    "warned": "warned",
    "sweeps": "sweeps",
}
RIVALS = [method for method in METHODS if method != "variational"]
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#56B4E9", "#E69F00", "#CC79A7")


def read(path: Path, chains: str | None) -> pd.DataFrame:
    """The latest row of each run, with its design's description."""
    # One design is named "null", which pandas would take for a missing value.
    text = dict.fromkeys(("labels", "concentration", "chains", "error"), str)
    runs = pd.read_csv(path, dtype=text, keep_default_na=False, na_values=[""])
    if chains:
        runs = runs[runs["chains"].isna() | (runs["chains"] == chains)]
    runs = runs.drop_duplicates(["design", "method", "concentration", "seed"], keep="last")
    described = pd.DataFrame(
        {"design": name, "group": d.group, "target": d.target, "twin": d.twin, **d.parameters}
        for name, d in DESIGNS.items()
    )
    described = described.astype(dict.fromkeys(CELL, "Int64")).rename(columns=CELL)
    runs = described.merge(runs, on="design")
    return runs.assign(right_k=(runs["k"] == runs["true_k"]).astype(float))


def _means(runs: pd.DataFrame, by: list[str], scores: list[str]) -> pd.DataFrame:
    groups = runs.groupby(by, sort=False)
    table = groups[scores].mean().rename(columns=MEANS).dropna(axis=1, how="all")
    table.insert(0, "runs", groups.size())
    if "mean ARI" in table:
        table.insert(2, "worst ARI", groups["ari"].min())
    return table.reset_index()


def _side_by_side(runs: pd.DataFrame, column: str, order: list[str]) -> pd.DataFrame:
    """Mean ARI and (mean K), on the data sets that every column has in a cell."""
    runs = runs[runs.groupby("design")[column].transform("nunique") > 1]
    present = runs.groupby(["design", "seed"])[column].transform("nunique")
    runs = runs[present == runs.groupby("design")[column].transform("nunique")]
    if runs.empty:
        return runs
    cell = list(CELL.values())
    means = runs.groupby([*cell, column])[["ari", "k"]].mean()
    table = means.apply(lambda row: f"{row['ari']:.2f} ({row['k']:.1f})", axis=1).unstack()
    table = table[[name for name in order if name in table]]
    table.insert(0, "runs", runs.groupby(cell)["seed"].nunique())
    return table.reset_index()


def _invariance(runs: pd.DataFrame) -> pd.DataFrame:
    originals = runs[["design", "seed", "labels"]].set_axis(["twin", "seed", "original"], axis=1)
    pairs = runs.dropna(subset="twin").merge(originals, on=["twin", "seed"])
    agreement = [
        adjusted_rand_score(list(a), list(b))
        for a, b in zip(pairs["labels"], pairs["original"], strict=True)
    ]
    return _means(pairs.assign(ari=pd.Series(agreement, dtype=float)), ["design"], ["ari"])


def _variational(runs: pd.DataFrame) -> pd.DataFrame:
    """Beside the sampler, on the data sets that both have. The paper's cells share a row."""
    both = runs[runs["method"] == "variational"].merge(
        runs[runs["method"] == "lamb_long"][["design", "seed", "ari"]],
        on=["design", "seed"],
        suffixes=("", "_mcmc"),
    )
    both["loss"] = both["ari_mcmc"] - both["ari"]
    groups = both.groupby(both["design"].where(both["group"] != "paper", "paper"), sort=False)
    columns = {
        "runs": groups.size(),
        "mean ARI": groups["ari"].mean(),
        "that of MCMC": groups["ari_mcmc"].mean(),
        "largest loss": groups["loss"].max(),
        "true K found": groups["right_k"].mean(),
        "warned": groups["warned"].mean(),
    }
    return pd.DataFrame(columns).reset_index()


def tables(runs: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table with its title. Those that lack runs are empty."""
    failed, runs = runs[runs["error"].notna()], runs[runs["error"].isna()]
    yield "Failed runs", failed[["design", "method", "concentration", "seed", "error"]]
    own_prior = runs[runs["concentration"] == OWN_PRIOR]
    default = own_prior[own_prior["method"] == "lamb_long"]
    paper, cell = default[default["group"] == "paper"], list(CELL.values())
    by_noise = paper.pivot_table("ari", cell[:2], cell[2]).add_suffix(" noise features")
    yield "The paper's cells: mean ARI", by_noise.reset_index()
    brief = ["ari", "right_k", "signal_first", "warned"]
    yield "The paper's cells together", _means(paper, ["group"], brief)
    titles = {"Stress designs": "stress", "Cohorts": "cohorts", "Tails and trends": "models"}
    for title, group in titles.items():
        yield title, _means(default[default["group"] == group], ["design", "target"], list(MEANS))
    yield "Agreement with the fit to the original data", _invariance(default)
    weak = default[default["group"] == "weak"]
    yield "Weaker signals", _means(weak, ["scenario", "signal"], list(MEANS))
    yield "Variational inference", _variational(own_prior)
    compared = own_prior[(own_prior["group"] == "paper") & own_prior["method"].isin(RIVALS)]
    rivals = _side_by_side(compared, "method", RIVALS)
    yield "Methods: mean ARI (mean K)", rivals
    varied = runs[(runs["method"] == "lamb_long") & (runs["group"] == "paper")]
    priors = _side_by_side(varied, "concentration", list(varied["concentration"].unique()))
    yield "Gamma(a, a) priors of the concentration: mean ARI (mean K)", priors
    new = {
        f"new_{score}_{count}": f"{label} after {count}"
        for score, label in {"ari": "ARI", "probability": "top probability"}.items()
        for count in VISITS
    }
    predicted = _means(paper.dropna(subset=list(new)), cell[:1], list(new))
    yield "New subjects, by number of visits", predicted.rename(columns=new)


def draw(runs: pd.DataFrame) -> Figure:
    """The number of clusters found and the ARI against the noise, by scenario and true K."""
    runs = runs[(runs["group"] == "paper") & (runs["concentration"] == OWN_PRIOR)]
    means = runs.groupby(["scenario", "K", "method", "noise features"])[["k", "ari"]].mean()
    figure = Figure(figsize=(12, 5), layout="constrained")
    axes, lines = figure.subplots(2, 6, sharex=True, sharey="row"), {}
    cells = [(scenario, k) for scenario in (1, 2) for k in (2, 3, 4)]
    for (scenario, k), (top, bottom) in zip(cells, axes.T, strict=True):
        top.set_title(f"{'Levels' if scenario == 1 else 'Slopes'} differ, K = {k}", fontsize=10)
        top.axhline(k, color="0.8", linewidth=4)
        bottom.set(xticks=[25, 50, 75, 100], xlim=(12, 113), ylim=(-0.05, 1.05))
        for place, method in enumerate(RIVALS):
            if (scenario, k, method) not in means.index:
                continue
            series = means.loc[scenario, k, method]
            noise = series.index.to_numpy(float) + 2.2 * (place - len(RIVALS) // 2)
            style = {"color": _COLOURS[place], "marker": "osD^vPX"[place], "markersize": 5}
            (lines[method],) = bottom.plot(noise, series["ari"], linewidth=1, **style)
            if method not in BASELINES:
                top.plot(noise, series["k"], linewidth=1, **style)
    axes[0, 0].set_ylabel("Mean number of clusters\n(grey: the truth)")
    axes[1, 0].set_ylabel("Mean adjusted Rand index")
    figure.supxlabel("Noise features", fontsize=10)
    names = [f"{name} (given K)" if name in BASELINES else name for name in lines]
    figure.legend(lines.values(), names, loc="outside upper center", ncols=7, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", type=Path, default=TABLE)
    parser.add_argument("--figure", type=Path, default=FIGURE)
    parser.add_argument("--chains", help="use only runs with these settings, such as 4/1000/1000/1")
    arguments = parser.parse_args()
    runs = read(arguments.table, arguments.chains)
    settings = runs.groupby(["chains", "method"]).size().rename("runs").reset_index()
    for title, table in [("Chains/warm-up/samples/thin", settings), *tables(runs)]:
        if not table.empty:
            print(f"### {title}\n\n{markdown(table)}\n")
    if (runs["group"] == "paper").any():
        arguments.figure.parent.mkdir(parents=True, exist_ok=True)
        draw(runs).savefig(arguments.figure, dpi=130)


if __name__ == "__main__":
    main()
