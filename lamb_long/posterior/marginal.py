"""Each fitted subject's likelihood, with its cluster, factors and random effects integrated out."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from ..data import Panel
from ..kernels.model.marginal import cluster_likelihood
from ..model import elementwise
from ..model.layout import lay_out
from ..model.packing import log_jacobian, standardised
from .fitted import Posterior
from .prediction import Predictor, largest_slots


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


def subject_log_likelihood(posterior: Posterior, snapshots: xr.Dataset) -> Float[np.ndarray, "S N"]:
    """The log density of each subject's measurements as they were given, in each snapshot.

    A component's weight is its number of other subjects, and a new one's is the concentration. That
    is the Dirichlet process's rule given the others' labels, which is what leaving one out needs:
    a subject that is alone in its component gets no credit for it.
    """
    mixtures, panel = Predictor.of_components(posterior, snapshots), posterior.panel
    labels, slots, first = snapshots["labels"].to_numpy(), largest_slots(snapshots)[0], 0
    values = _constants(panel, snapshots)
    for some, given in mixtures.batches(cluster_likelihood, panel, mixtures.weights.size):
        chosen = slice(first, first := first + len(some.ids))
        own = labels[:, None, chosen] == slots[..., None]
        weights = mixtures.weights - np.pad(own, ((0, 0), (0, 1), (0, 0)))
        logits = np.where(weights > 0, given[..., : len(some.ids)], -np.inf)
        values[:, chosen] += special.logsumexp(logits, 1, weights / weights.sum(1, keepdims=True))
    return values
