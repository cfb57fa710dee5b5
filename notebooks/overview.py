"""Draw the README's picture, docs/images/overview.png: python notebooks/overview.py"""

from pathlib import Path

from matplotlib.figure import Figure

import lamb_long as ll
from lamb_long.plots import clusters, features
from lamb_long.plots.style import DARK

TARGET = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
SHOWN = "signal0"


def main() -> None:
    data = ll.datasets.simulate("paper", seed=1, scenario=2, n_noise=100, signal=0.8).data
    fit = ll.fit(
        data, id="id", time="time", names_from="feature", values_from="value", covariates=["x"]
    )
    n_features = data["feature"].nunique()
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    raw, found, ranked, matrix = axes = figure.subplots(1, 4, width_ratios=[1, 1, 0.85, 1.05])

    for _, visits in data[data["feature"] == SHOWN].groupby("id"):
        raw.plot(visits["time"], visits["value"], color=DARK, linewidth=0.6, alpha=0.25)
    position = fit.summary().features.index.get_loc(SHOWN)
    features.trajectory(found, fit._findings, position, "", fit.trajectories(SHOWN))
    raw.set(xlabel="time", ylabel=SHOWN, xlim=found.get_xlim(), ylim=found.get_ylim())
    features.importance(ranked, fit.feature_importance.head(10), n_features)
    ranked.set_xlabel("Share of variance")
    clusters.similarity(matrix, fit._findings)

    titles = (
        f"1 of {n_features} features",
        f"{fit.n_clusters} clusters found",
        "What drives them",
        "How sure it is",
    )
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, loc="left", fontsize=12, fontweight="bold", color=DARK)
        ax.spines[["top", "right"]].set_visible(False)
    figure.get_layout_engine().set(wspace=0.05, w_pad=0.08, h_pad=0.08)
    figure.savefig(TARGET, dpi=140)


if __name__ == "__main__":
    main()
