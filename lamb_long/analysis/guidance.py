"""The grouping that some subjects' known groups point to."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..data.messages.phrases import quoted
from ..data.parsing.ids import id_key
from ..errors import InputError
from ..posterior import partition
from ..posterior.clustering import Choice
from ..posterior.fitted import Posterior
from ..stats.clouds import half_whitened
from ..stats.discriminant import complete_labels
from .hierarchy import MOST_GROUPS

Names = tuple[Hashable, ...]
_EXAMPLE = "such as pd.Series({'p01': 'responder', 'p07': 'non-responder'})"


def _plain(name: Any) -> Hashable:
    """A name as JSON can hold it. Gaps make floats of whole numbers, and those are undone."""
    name = name.item() if isinstance(name, np.generic) else name
    if isinstance(name, float) and name.is_integer():
        return int(name)
    return name if isinstance(name, str | int | float) else str(name)


def read_known(ids: pd.Index, known: Any) -> tuple[Int[np.ndarray, " N"], Names, list[str]]:
    """Each subject's known group or -1, the groups' names, and what to warn of."""
    if not isinstance(known, pd.Series | Mapping):
        raise InputError(f"known must be a Series of groups indexed by subject, {_EXAMPLE}.")
    position = {id_key(value): k for k, value in enumerate(ids)}
    codes, names, others = np.full(len(ids), -1), dict[Hashable, int](), []
    for who, name in pd.Series(known).dropna().items():
        if isinstance(name, str) and not name.strip():
            continue
        if (k := position.get(id_key(who))) is None:
            others.append(who)
            continue
        code = names.setdefault(_plain(name), len(names))
        if codes[k] not in (-1, code):
            raise InputError(
                f"known gives subject {str(who)!r} two groups, {list(names)[codes[k]]!r} and "
                f"{name!r}. Give one for each subject."
            )
        codes[k] = code
    if others and not names:
        raise InputError(
            f"None of the ids in known ({quoted(others, 3)}) is a subject of the fit "
            f"({quoted(ids, 3)}). Index it by the fitted ids, {_EXAMPLE}."
        )
    if not 2 <= len(names) <= MOST_GROUPS:
        raise InputError(
            f"known must name from 2 to {MOST_GROUPS} groups among the fitted subjects, and it "
            f"names {len(names):,}. Give a few members of every group."
        )
    cautions = [f"Ids in known that are not in the fit: {quoted(others)}."] * bool(others)
    sizes = np.bincount(codes[codes >= 0])
    if alone := [name for name, code in names.items() if sizes[code] == 1]:
        cautions.append(
            f"Only one member is known of {quoted(alone)}, so the groups may follow that subject's "
            "quirks. Give two or more of each, and check the spelling of the names."
        )
    return codes, tuple(names), cautions


def guide(posterior: Posterior, known: Int[np.ndarray, " N"], names: Names) -> Choice:
    """Everyone's group, largest first. Known subjects keep theirs."""
    if missing := [name for code, name in enumerate(names) if code not in known]:
        raise InputError(f"No known member of {quoted(missing)} is among these subjects.")
    codes = complete_labels(half_whitened(posterior.gaps.space.points), known)
    labels = partition.by_size(codes)
    order = codes[np.unique(labels, return_index=True)[1]]
    return Choice("guided", labels, tuple(names[code] for code in order), known >= 0)
