"""The clusters to report: the model's own, as far as the evidence bears them out."""

from typing import NamedTuple

import numpy as np

from . import partition
from .evidence import LEVEL, either_p_value
from .fitted import Posterior
from .partition import Labels


class Estimate(NamedTuple):
    """A partition, and whether most draws have components that can place subjects in it."""

    labels: Labels
    by_components: bool = True


def _tested(posterior: Posterior, labels: Labels) -> Labels:
    """Join the nearest two clusters for as long as they would pass for one population."""
    while labels.max() > 1:
        pair = posterior.gaps.nearest_pair(labels)
        if either_p_value(posterior.gaps.between(labels, pair)) <= LEVEL:
            break
        labels = partition.by_size(np.where(labels == pair[1], pair[0], labels))
    return labels


def estimate(posterior: Posterior) -> Estimate:
    """One cluster unless the verdict is "separate", and then at least two."""
    own = posterior.method.point_estimate(posterior.draws)
    if not posterior.settings.calibrate:
        return Estimate(own)
    if not posterior.gaps.separate:
        return Estimate(np.zeros_like(own))
    if (labels := posterior.settling.minority_partition) is not None:
        return Estimate(posterior.gaps.reviewed(labels), by_components=False)
    if not own.any():
        return Estimate(posterior.gaps.sides(), by_components=False)
    if posterior.method.overstates_valleys:
        own = _tested(posterior, own)
    labels = posterior.gaps.reviewed(own)
    return Estimate(labels, by_components=np.array_equal(labels, own))
