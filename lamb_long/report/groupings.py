"""The table of groupings and what its columns mean, for the report and the command line."""

import numpy as np
import pandas as pd

from ..analysis.display import Bullets, Heading, as_text, p_text
from ..analysis.findings import Findings
from ..data.messages.phrases import percent

_FEATURES = "leading features"


def _has_chains(fit: Findings) -> bool:
    """Whether there are several to compare. A variational fit's draws are of one start."""
    return fit.posterior.draws.posterior.sizes["chain"] > 1


def groupings_table(fit: Findings) -> pd.DataFrame:
    """``Findings.groupings``, formatted, with a mark on the one that is reported."""
    table, labels = fit.groupings, fit.clustering.labels
    reported = [np.array_equal(fit.grouping(k).clustering.labels, labels) for k in table.index]
    columns = {
        "grouping": [
            f"{k} (reported)" if mark else str(k)
            for k, mark in zip(table.index, reported, strict=True)
        ],
        "sizes": [", ".join(f"{size:,}" for size in sizes) for sizes in table["sizes"]],
        "stability": table["stability"].map("{:.2f}".format),
        "p": [p_text(p).removeprefix("p ").removeprefix("= ") for p in table["p_value"]],
        "real gaps": table["gap_probability"].map(percent),
        "chains": table["chains"],
        _FEATURES: table["features"].map(", ".join),
    }
    return pd.DataFrame(columns).drop(columns=[] if _has_chains(fit) else "chains")


def groupings_key(fit: Findings) -> Bullets:
    """The columns, in plain words."""
    chains = "Chains is how many of the sampler's independent runs settled in this grouping."
    return Bullets(
        (
            "Sizes are the numbers of subjects in the groups.",
            "Stability is how well half of each group tells the groups of the other half: 1 is "
            "perfectly, and 0 no better than chance. Slices of a continuum can be stable too.",
            "p is how often one population would show as clear a gap as the two nearest groups do. "
            "It does not allow for there being several groupings to choose from.",
            "Real gaps is the model's probability that gaps separate all the groups.",
            *[chains] * _has_chains(fit),
            "The leading features are those that differ most between the groups.",
        )
    )


def groupings_text(fit: Findings) -> str:
    """Both, for a terminal. The features come below the table, since their names may be long."""
    table = groupings_table(fit)
    blocks = (
        "Ways to group the subjects, best first:",
        table.drop(columns=_FEATURES),
        Heading(_FEATURES.capitalize()),
        Bullets(f"Grouping {k}: {names}" for k, names in table[_FEATURES].items()),
        Heading("How to read this"),
        groupings_key(fit),
    )
    return "\n".join(map(as_text, blocks))
