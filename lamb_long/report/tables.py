"""The report's tables, formatted."""

import pandas as pd

from ..analysis.describing.profiles import CLEAR
from ..analysis.display import significant
from ..analysis.estimates import fixed_effects
from ..analysis.findings import Findings
from ..data.messages.phrases import percent
from ..outcomes.first_table import Description

MOST_ROWS = 200
#: For each cluster, and in the first table.
N_MARKERS, N_FEATURES = 10, 10


def markers_table(fit: Findings) -> pd.DataFrame:
    """Each cluster's strongest clear markers."""
    table = fit.markers.table(fit.cluster_index, 0.95).query(f"false_sign_rate <= {CLEAR}")
    table = table.sort_values("effect", key=abs, ascending=False).groupby("cluster").head(N_MARKERS)
    table = table.iloc[fit.cluster_index.get_indexer(table["cluster"]).argsort(kind="stable")]
    ends = zip(table["lower"], table["upper"], strict=True)
    columns = {
        "effect": table["effect"].map("{:+.2f}".format),
        "95% interval": [f"{low:.2f} to {high:.2f}" for low, high in ends],
        "false sign rate": [
            f"{r:.3f}" if r >= 0.001 else "<0.001" for r in table["false_sign_rate"]
        ],
    }
    return table.filter(["cluster", "feature", "category", "term"]).assign(**columns)


def first_table(fit: Findings, description: Description) -> pd.DataFrame:
    """The cohort by cluster, with only the most important of the features."""
    features = fit.panel.schema.features
    minor = set(fit.importance.index[N_FEATURES:])
    minor |= {f"{f.name} / {f.size_column}" for f in features if f.name in minor}
    table = description.table.reset_index()
    table = table[~table["variable"].isin(minor.intersection(description._features))]
    return table.assign(variable=table["variable"].mask(table["variable"].duplicated(), ""))


def variance_table(fit: Findings) -> pd.DataFrame:
    table = fit.variance_explained.rename_axis(columns=None)
    return table.map("{:.1%}".format).reset_index(allow_duplicates=True)


def effects_table(fit: Findings) -> pd.DataFrame:
    effects = fixed_effects(fit.panel.schema, fit.posterior.draws.posterior, 0.95)
    table = effects.drop(columns="scale").map(significant)
    interval = [
        f"{low} to {high}" for low, high in zip(table["lower"], table["upper"], strict=True)
    ]
    columns = {"effect": table["mean"], "95% interval": interval, "scale": effects["scale"]}
    return pd.DataFrame(columns).reset_index()


def hierarchy_table(fit: Findings) -> pd.DataFrame:
    table = fit.hierarchy
    columns = {
        "sizes": [", ".join(f"{size:,}" for size in sizes) for sizes in table["sizes"]],
        "certainty": table["certainty"].map(percent),
        "variance explained": table["variance_explained"].map(percent),
        "probability of real gaps": table["gap_probability"].map(percent, "ignore").fillna(""),
    }
    return pd.DataFrame(columns).rename_axis("clusters").reset_index()


def far_table(table: pd.DataFrame) -> pd.DataFrame:
    shown = table.head(MOST_ROWS)
    numbers = {name: shown[name].map("{:.6g}".format) for name in ("time", "value")}
    shown = shown.assign(**numbers, distance=shown["distance"].map("{:.0f}".format))
    return shown if table.attrs["timed"] else shown.drop(columns="time")
