"""Subjects who appear under several ids, and would then pass for a cluster."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..messages.phrases import counted, listing, quoted
from ..panel.arrays import Panel
from .audit import Audit, Finding

#: Subjects are copies if so few pairs in a study of this size would agree as well by chance.
CHANCE = 1e-4
#: With no more different values than this, a feature is a scale on which many people agree.
FEW_VALUES = 12
#: The warning names so many sets of copies, and a note goes on to the second number.
MOST_WARNED, MOST_NOTED = 3, 100


def copies(audit: Audit) -> Iterator[Finding]:
    """Name the sets of ids that have the same values at the same times."""
    panel = audit.panel
    if audit.roles.fitted:  # New subjects are placed one by one, so copies do no harm.
        return
    original = _first_alike(panel)
    distinct = original == np.arange(len(original))
    if distinct.all():
        return
    rare = _surprise(panel, distinct) > np.log(len(original) ** 2 / 2 / CHANCE)
    copied = np.unique(original[~distinct & rare[original]])
    if not len(copied):
        return
    sets = [f"({quoted(panel.ids[original == k], 10)})" for k in copied[:MOST_NOTED]]
    yield Finding(
        f"{counted(len(copied), 'subject')} {'seems' if len(copied) == 1 else 'seem'} to be copied "
        f"under {np.isin(original, copied).sum():,} ids. The ids in brackets have the same values "
        f"at the same times: {listing(sets, MOST_WARNED, len(copied))}. All are kept, and copies "
        "can form false clusters. Keep one id for each subject."
    )
    if others := sets[MOST_WARNED:]:
        named = listing(others, len(others), len(copied) - MOST_WARNED)
        yield Finding(f"The other ids that are copies of each other: {named}.", warns=False)


def _first_alike(panel: Panel) -> Int[np.ndarray, " subjects"]:
    """For each subject, the first one with the same measurements, by a hash of 64 bits."""
    hashes = np.zeros(len(panel.ids), np.uint64)
    for index in range(len(panel.schema.features)):
        rows = panel.rows(index)
        own = pd.util.hash_array(panel.time[rows] + 0.0)
        own = pd.util.hash_array(own + (panel.value[rows] + 0.0).view(np.uint64))
        np.add.at(hashes, panel.subject[rows], own)
        hashes = pd.util.hash_array(hashes)  # So that it matters which feature had a value.
        if pd.Index(hashes).is_unique:  # One feature is usually enough.
            break
    _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    return first[inverse]


def _surprise(panel: Panel, distinct: Bool[np.ndarray, " subjects"]) -> Float[np.ndarray, " n"]:
    """Minus the log of the chance that someone else has each `distinct` subject's values.

    A value that a subject keeps is no further evidence, and nor is a first answer on a short scale.
    """
    total = np.zeros(len(distinct))
    for index in range(len(panel.schema.features)):
        rows = panel.rows(index)
        kept = distinct[panel.subject[rows]]
        subject, value = panel.subject[rows][kept], panel.value[rows][kept]
        if len(value) < 2:
            continue
        codes = pd.factorize(value)[0]
        counts = np.bincount(codes)
        # A value that nobody else has is given the chance that any two agree.
        any_two = (counts @ (counts - 1.0) + 1) / (len(value) * (len(value) - 1.0) + 1)
        chance = np.where(counts > 1, counts / len(value), any_two)[codes]
        first = np.diff(subject, prepend=-1) != 0
        telling = np.where(first, len(counts) > FEW_VALUES, np.diff(codes, prepend=-1) != 0)
        total -= np.bincount(subject, np.log(chance) * telling, len(total))
    return total
