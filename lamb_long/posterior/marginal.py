"""Each fitted subject's likelihood, with its cluster, factors and random effects integrated out."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from ..data import Panel
from ..kernels.model.marginal import cluster_likelihood
from ..model import elementwise
from ..model.hazard import Hazards
from ..model.layout import lay_out
from ..model.packing import log_jacobian, pack, standardised
from ..model.padding import Capacity, round_up
from ..runtime import compiled
from ..runtime.devices import find_again
from .draws import snapshot_effects
from .fitted import Posterior
from .prediction import Predictor, largest_slots

SUBJECTS_AT_ONCE = 2048
#: Fewer are taken at once if their results would have more entries than this.
MOST_ENTRIES = 20_000_000


def _constants(panel: Panel, snapshots: xr.Dataset) -> Float[np.ndarray, "S N"]:
    """The terms that involve no random effect: the families' normalisers, and the Jacobians."""
    parameters = snapshots["parameters"].to_numpy()
    total = np.zeros((len(panel.ids), len(parameters)))
    for group in lay_out(panel.schema):
        for position, rows in zip(group.features, group.parameters.T, strict=True):
            value, size, _ = standardised(panel, position)
            own = parameters[:, rows].T[..., None]
            terms = elementwise.log_normaliser(group.family, value, size, own)
            terms = np.atleast_2d(terms + log_jacobian(panel, position))
            np.add.at(total, panel.subject[panel.rows(position)], terms.T)
    return total.T


def _follow_up(mixtures: Predictor, panel: Panel) -> Float[np.ndarray, "#S #H N"]:
    """The log density of a joint fit's event, given the measurements and each component."""
    if panel.fates is None:
        return np.zeros((1, 1, len(panel.ids)))
    hazards, parts, first = Hazards.of(mixtures.snapshots, panel.schema), [], 0
    for some in mixtures.posteriors(panel):
        chosen = np.arange(first, first := first + len(some.ids))
        known = panel.baseline[chosen], panel.fates.take(chosen)
        normals = enumerate(zip(some.factor_mean, some.factor_covariance, strict=True))
        parts.append([hazards.log_likelihood(s, *normal, *known) for s, normal in normals])
    return np.concatenate(parts, axis=-1)


def _likelihoods(
    mixtures: Predictor, panel: Panel
) -> Iterator[tuple[Panel, Float[np.ndarray, "S H+1 padded"]]]:
    """Some subjects at a time, and their ``cluster_likelihood``."""
    effects, n = snapshot_effects(mixtures.snapshots, lay_out(panel.schema)), len(panel.ids)
    known, device = (effects, mixtures.means, mixtures.precisions), find_again(mixtures.device)
    at_once = min(SUBJECTS_AT_ONCE, max(MOST_ENTRIES // mixtures.weights.size, 1))
    for chosen in np.array_split(np.arange(n), -(-n // at_once)):
        capacity = Capacity(round_up(len(chosen), coarse=True), small=False, shard=True)
        some = panel.take(chosen)
        model = pack(some, mixtures.priors, mixtures.means.shape[-1], capacity)
        yield some, compiled.call(cluster_likelihood, model, *known, device=device)


def subject_log_likelihood(posterior: Posterior, snapshots: xr.Dataset) -> Float[np.ndarray, "S N"]:
    """The log density of each subject's measurements as given, and any event, in each snapshot.

    A component's weight is its number of other subjects, and a new one's is the concentration. That
    is the Dirichlet process's rule given the others' labels, which is what leaving one out needs:
    a subject that is alone in its component gets no credit for it.
    """
    mixtures, panel = Predictor.of_components(posterior, snapshots), posterior.panel
    labels, slots, first = snapshots["labels"].to_numpy(), largest_slots(snapshots)[0], 0
    values, events = _constants(panel, snapshots), _follow_up(mixtures, panel)
    for some, given in _likelihoods(mixtures, panel):
        chosen = slice(first, first := first + len(some.ids))
        own = labels[:, None, chosen] == slots[..., None]
        weights = mixtures.weights - np.pad(own, ((0, 0), (0, 1), (0, 0)))
        logits = np.where(weights > 0, given[..., : len(some.ids)] + events[..., chosen], -np.inf)
        values[:, chosen] += special.logsumexp(logits, 1, weights / weights.sum(1, keepdims=True))
    return values
