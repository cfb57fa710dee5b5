"""The tables that describe a fit's clusters, as they are written beside it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from .folders import CLASSIFICATION, DESCRIPTION, EVENT_TABLES, MARKERS, MEANS, VARIANCE

if TYPE_CHECKING:
    import pandas as pd

    from ..result import Fit

_MARKER_COLUMNS = ["feature", "cluster", "term", "effect", "lower", "upper", "false_sign_rate"]


def descriptions(fit: "Fit") -> Iterator[tuple[str, "pd.DataFrame"]]:
    """Each file's name and table. One cluster has no markers, so that table is then empty."""
    import pandas as pd

    from ..analysis.describing.residuals import sample_means

    yield MARKERS, fit.markers() if fit.n_clusters > 1 else pd.DataFrame(columns=_MARKER_COLUMNS)
    yield DESCRIPTION, fit.describe().table.reset_index()
    found = fit.classification
    matrix = found.matrix.add_prefix("probability_").rename_axis(index="cluster")
    yield CLASSIFICATION, matrix.assign(odds=found.odds, entropy=found.entropy).reset_index()
    findings, features = fit._findings, range(len(fit._panel.schema.features))
    yield MEANS, sample_means(findings.sample, findings.cluster_index, features)
    yield VARIANCE, fit.variance_explained.reset_index(allow_duplicates=True)
    for file, name in EVENT_TABLES.items() if fit.event else ():
        yield file, getattr(fit.event, name)
