"""Centred log ratios: each part of a composition against its sample's geometric mean."""

from collections.abc import Mapping

import numpy as np

from ...errors import InputError
from ..messages.phrases import quoted
from ..panel.scales import Transform
from .assembly import Assembly, Series


def centre_parts(
    assembly: Assembly, parts: Mapping[str, Series], transform: Transform | None, by_row: bool
) -> tuple[dict[str, Series], Transform]:
    """Put each sample's geometric mean in the parts' ``size``. A new ``transform`` is made if None.

    A sample is a row if ``by_row``, and otherwise all the rows of one subject and time.
    """
    if len(parts) < 2:
        raise InputError(
            f"transform='clr' needs two or more parts, and only {quoted(parts)} has it. Give it "
            "to all the features of the composition, or use 'log'."
        )
    rows = np.concatenate([part.rows for part in parts.values()])
    value = np.concatenate([part.value for part in parts.values()])
    keys = [rows] if by_row else [assembly.sources.subject[rows], assembly.time[rows]]
    sample = np.unique(np.stack(keys), axis=1, return_inverse=True)[1].ravel()
    count = sample.max(initial=-1) + 1
    by_part = np.split(sample, np.cumsum([len(part.rows) for part in parts.values()])[:-1])
    for name, own in zip(parts, by_part, strict=True):
        if (wrong := np.bincount(own, minlength=count) != 1).any():
            raise InputError(
                f"A log ratio needs each part once in every sample, and {name!r} is missing or "
                f"repeated in the sample at {assembly.sources.table.where(rows[wrong[sample]][:1])}"
                f" ({wrong.sum():,} in all). Write 0 where it was not found, or remove the sample."
            )
    transform = transform or Transform.log_of(value, "clr")
    centre = np.exp(np.bincount(sample, transform(value)) / len(parts))
    pairs = zip(parts.items(), by_part, strict=True)
    return {name: part._replace(size=centre[own]) for (name, part), own in pairs}, transform
