"""Refusing a job that cannot fit in memory, before anything large is allocated."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from ..data import Panel
from ..errors import InputError
from ..kernels.chain import BLOCK_LENGTH
from ..settings import Settings
from .directions import MOST_COMPONENTS
from .lanes import MOST_SNAPSHOTS
from .layout import lay_out

GIB = 2**30
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Free bytes, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    for limit in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


def require(needed: float, task: str, remedy: str) -> None:
    """Raise unless this many bytes are free."""
    if needed > (free := available()):
        raise InputError(
            f"{task} needs about {needed / GIB:,.1f} GiB of memory, and {free / GIB:,.1f} GiB "
            f"is free. {remedy}"
        )


def estimate(panel: Panel, settings: Settings, at_once: int) -> dict[str, float]:
    """Rough bytes for each part of a fit, keyed by how to reduce it.

    ``at_once`` chains run at a time. The multipliers count the arrays alive at the peak.
    """
    n, v = len(panel.ids), panel.varying.shape[1]
    layout = lay_out(panel.schema)
    n_effects = sum(group.effects.size for group in layout)
    rule = settings.n_factors
    d = rule if isinstance(rule, int) else min(n_effects, MOST_COMPONENTS if rule == "auto" else n)
    u = 1 + panel.baseline.shape[1] + d
    measured = np.bincount(panel.feature, minlength=len(panel.schema.features))
    cells = factors = 0.0
    for group in layout:
        q, n_features = group.effects.shape
        width = q + v * group.family.n_predictors
        cells += n * n_features * (width**2 * (settings.num_chains + 3 * at_once) + 8 * q * at_once)
        if not group.family.conjugate:
            cells += measured[group.features].sum() * (width + 3) * (2 + 3 * at_once)
        factors += 3 * n_features * (q * u) ** 2
    factors = at_once * (factors + n * (4 * u**2 + 4 * settings.max_clusters))
    factors += 2 * settings.num_chains * MOST_SNAPSHOTS * (n * d + n_effects * u)
    draws = settings.num_chains * settings.num_samples
    kept = n * n_effects * (3 * draws + at_once * BLOCK_LENGTH) * settings.keep_random_effects
    return {
        "Use fewer features, subjects or chains, or a trend with fewer terms.": 8 * cells,
        "Lower n_factors.": 8 * factors,
        "Lower num_samples, and raise thin to run as long.": draws
        * (3 * n + 20 * n_effects * (u - d + v + 1)),
        "Turn keep_random_effects off, or lower num_samples.": 4 * kept,
    }


def check(panel: Panel, settings: Settings, at_once: int) -> None:
    """Refuse a fit that is too large, naming its largest part."""
    parts = estimate(panel, settings, at_once)
    require(sum(parts.values()), "This fit", max(parts, key=parts.__getitem__))
