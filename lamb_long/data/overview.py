"""Say in plain text what was understood of a table."""

import numpy as np
import pandas as pd

from .features.far_values import describe_far_values, far_values
from .messages.phrases import listing, quoted
from .panel.arrays import Panel


def overview(panel: Panel) -> str:
    """Describe the subjects, times, features, covariates, exclusions, notes and cautions."""
    schema = panel.schema
    visits = pd.DataFrame({"subject": panel.subject, "time": panel.time}).drop_duplicates()
    counts = np.bincount(visits["subject"])
    unit = "" if schema.clock.kind == "number" else " days"
    lines = [
        f"Subjects      {len(panel.ids):,} ({listing(panel.ids[:5].tolist(), total=len(counts))})",
        f"Visits        {len(visits):,} (per subject: {counts.min()} to {counts.max()}, "
        f"median {np.median(counts):g})",
        f"Time          {panel.time.min():.10g} to {panel.time.max():.10g}{unit}",
        f"Measurements  {len(panel.value):,}",
        f"Features      {len(schema.features):,}",
        "",
        _text(panel.describe().reset_index()),
    ]
    if terms := schema.baseline + schema.varying:
        records = [(term.name, term.center, term.scale) for term in terms]
        lines += ["", _text(pd.DataFrame(records, columns=["covariate", "mean", "spread"]))]
    if (event := schema.event) and (fates := panel.fates):
        events = zip(event.causes, np.bincount(fates.cause)[1:].tolist(), strict=True)
        lines += [
            "",
            f"Follow-up     {fates.known.sum():,} subjects, from {event.knots[0]:.6g} to "
            f"{event.knots[-1]:.6g}{unit}",
            f"Events        {', '.join(f'{count:,} of {cause}' for cause, count in events)}",
        ]
    left_out = [
        f"{len(group):,} {kind}{'s' if len(group) > 1 else ''} ({reason}): "
        + (listing(group["name"].tolist(), 20) if kind == "row" else quoted(group["name"], 20))
        for (kind, reason), group in panel.excluded.groupby(["kind", "reason"])
    ]
    notes = (*panel.notes, *describe_far_values(far_values(panel), 10))
    sections = {"Left out": left_out or ["nothing"], "Notes": notes, "Check": panel.cautions}
    for title, items in sections.items():
        if items:
            lines += ["", title, *(f"  {item}" for item in items)]
    return "\n".join(lines)


def _text(table: pd.DataFrame) -> str:
    """Align words to the left and numbers to the right."""
    columns = []
    for name, column in table.items():
        numeric = column.dtype.kind in "if"
        cells = [("" if np.isnan(x) else _number(x)) if numeric else x for x in column]
        if any(cells):
            width = max(map(len, [name, *cells]))
            columns.append(
                [(str.rjust if numeric else str.ljust)(x, width) for x in [name, *cells]]
            )
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}"
