"""From a panel and priors to the kernels' padded arrays."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..data import Panel
from ..kernels.model import Chunks, Group, Model, Moments
from ..kernels.priors import Hyperparameters
from ..kernels.state import Curvature
from ..priors import Priors
from .layout import GroupLayout, family_of, lay_out

WIDEST_CHUNK = 8  # sums over a chunk are unrolled, so wider ones compile slowly
CHUNK_OVERHEAD = 2  # gathering and scattering a chunk costs about this many measurements


def pack_priors(priors: Priors, n_factors: int) -> Hyperparameters:
    """The hyperparameters for this many factors."""
    values: dict[str, Any] = dict(vars(priors))
    learned = isinstance(priors.shrinkage_rate, tuple)
    values["cluster_df"] = priors.cluster_df + n_factors
    values["cluster_scale"] = priors.cluster_scale or priors.cluster_df - 1
    if not learned:
        values["shrinkage_rate"] = (priors.shrinkage_rate, 1.0)
    del values["shrinkage"]
    arrays: dict[str, Any] = {name: np.array(value, float) for name, value in values.items()}
    arrays["learn_rate"] = np.array(learned)
    return Hyperparameters(**arrays, shrinkage=priors.shrinkage)


def standardised(
    panel: Panel, index: int
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"], Float[np.ndarray, "n b"]]:
    """One feature's values, sizes and trend basis as the kernels see them."""
    feature, rows = panel.schema.features[index], panel.rows(index)
    value, size = panel.modelled(index), panel.size[rows]
    if family_of(feature).has_exposure:
        size = size * np.exp(feature.center)
    else:
        value = (value - feature.center) / feature.scale
    if feature.censored:
        size = panel.side[rows].astype(float)
    if len(value) == 0:
        return value, size, np.empty((0, feature.trend.size))
    return value, size, feature.trend.basis(panel.time[rows])


def log_jacobian(panel: Panel, index: int) -> Float[np.ndarray, " n"]:
    """What turns the log density of one feature's standardised values into that of the user's."""
    feature, exact = panel.schema.features[index], panel.side[panel.rows(index)] == 0
    return exact * (feature.transform.log_slope(panel.recorded(index)) - np.log(feature.scale))


def _moments(panel: Panel, group: GroupLayout) -> Moments:
    q, v, n = len(group.effects), panel.varying.shape[1], len(panel.ids)
    sums = np.empty((q + v + 1, q + v + 1, len(group.features), n))
    for position, index in enumerate(group.features):
        rows = panel.rows(index)
        value, _, basis = standardised(panel, index)
        columns = [*basis.T, *panel.varying[rows].T, value]
        for j, k in zip(*np.tril_indices(len(columns)), strict=True):
            product = np.bincount(panel.subject[rows], columns[j] * columns[k], n)
            sums[j, k, position] = sums[k, j, position] = product
    z, x = slice(q), slice(q, -1)
    gram: Any = (sums[z, z], sums[z, x], sums[x, x])
    rest: Any = (sums[z, -1], sums[x, -1], sums[-1, -1], sums[0, 0])
    return Moments(Curvature(*gram), *rest)


def _chunk_width(counts: Int[np.ndarray, " cells"]) -> tuple[int, bool]:
    """The cheapest width, and whether it gives every cell exactly one chunk."""
    widths = range(1, WIDEST_CHUNK + 1)
    cost, width = min((np.ceil(counts / w).sum() * (w + CHUNK_OVERHEAD), w) for w in widths)
    longest = max(int(counts.max()), 1)
    if longest <= WIDEST_CHUNK and (longest * len(counts) <= cost or cost == 0):
        return longest, True
    return width, False


def _round_up(count: int) -> int:
    """Round up by at most an eighth, so that similar data sets share a compilation."""
    grain = 1 << max(count.bit_length() - 4, 0)
    return -(-count // grain) * grain


def _chunks(panel: Panel, group: GroupLayout) -> Chunks:
    n = len(panel.ids)
    slices = [panel.rows(index) for index in group.features]
    counts = np.concatenate([np.bincount(panel.subject[rows], minlength=n) for rows in slices])
    width, aligned = _chunk_width(counts)
    per_cell = np.ones_like(counts) if aligned else -(-counts // width)
    shape = (width, len(counts) if aligned else _round_up(int(per_cell.sum())))
    first_chunk = (np.cumsum(per_cell) - per_cell).reshape(-1, n)

    value, size, observed = np.zeros(shape), np.ones(shape), np.zeros(shape, bool)
    basis = np.zeros((panel.schema.features[group.features[0]].trend.size, *shape))
    varying = np.zeros((panel.varying.shape[1], *shape))
    for position, (index, rows) in enumerate(zip(group.features, slices, strict=True)):
        subject = panel.subject[rows]
        rank = np.arange(len(subject)) - np.searchsorted(subject, subject)
        slot, chunk = rank % width, first_chunk[position, subject] + rank // width
        value[slot, chunk], size[slot, chunk], design = standardised(panel, index)
        observed[slot, chunk] = True
        basis[:, slot, chunk], varying[:, slot, chunk] = design.T, panel.varying[rows].T
    cell = np.repeat(np.arange(len(counts), dtype=np.int32), per_cell)
    cell = np.pad(cell, (0, shape[1] - len(cell)), "edge")
    arrays: Any = (value, size, observed, basis, varying, None if aligned else cell)
    return Chunks(*arrays)


def _group(panel: Panel, layout: GroupLayout) -> Group:
    schema, n_predictors = panel.schema, layout.family.n_predictors
    terms = [schema.features[index].terms for index in layout.features]
    baseline = np.array([[term.name in used for term in schema.baseline] for used in terms], float)
    varying = np.array([[term.name in used for term in schema.varying] for used in terms], float)
    is_level = np.arange(len(layout.effects)) % (len(layout.effects) // n_predictors) == 0
    masks: Any = (is_level[:, None, None] * baseline, np.tile(varying.T, (n_predictors, 1)))
    data = _moments(panel, layout) if layout.family.conjugate else _chunks(panel, layout)
    return Group(data, masks[0], masks[1], layout.family)


def pack(panel: Panel, priors: Priors, n_factors: int = 0) -> Model:
    """The model, as NumPy arrays in the kernels' containers."""
    groups = tuple(_group(panel, layout) for layout in lay_out(panel.schema))
    baseline: Any = panel.baseline
    return Model(groups, baseline, pack_priors(priors, n_factors))
