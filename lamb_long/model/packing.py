"""From a panel and priors to the kernels' padded arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data import Panel
from ..kernels.model.arrays import Chunks, Group, Model, Moments, Tally
from ..kernels.model.families import NegativeBinomial
from ..kernels.model.priors import Hyperparameters
from ..kernels.model.state import Curvature
from .host import ABSENT, as_field
from .layout import GroupLayout, family_of, lay_out
from .padding import Capacity, resize, round_up
from .priors import Priors

WIDEST_CHUNK = 8
#: If every cell takes one chunk, it may be this wide. The sum over it is unrolled.
WIDEST_CELL = 48
CHUNK_OVERHEAD = 2  # gathering and scattering a chunk costs about this many measurements
#: Cross-sectional Gaussian features are ``Group.direct`` if they are so many, and each so complete.
DIRECT_FEATURES, DIRECT_SHARE = 100, 0.8


class Chunking(NamedTuple):
    """The width of a group's chunks, and their number unless every cell takes exactly one."""

    width: int
    number: int | None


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


def _once(array: np.ndarray, capacity: Capacity) -> np.ndarray:
    """One feature's copy, if all have the same. A gap would then change the shapes."""
    first = array[..., :1, :]
    return (
        first.copy() if not (capacity.small or capacity.shard) and (array == first).all() else array
    )


def _moments(panel: Panel, group: GroupLayout, capacity: Capacity) -> Moments:
    q, v, n = len(group.effects), panel.varying.shape[1], capacity.subjects
    sums = np.empty((q + v + 1, q + v + 1, len(group.features), n))
    for position, index in enumerate(group.features):
        rows = panel.rows(index)
        value, _, basis = standardised(panel, index)
        exact = panel.side[rows] == 0
        columns = [column * exact for column in (*basis.T, *panel.varying[rows].T, value)]
        for j, k in zip(*np.tril_indices(len(columns)), strict=True):
            product = np.bincount(panel.subject[rows], columns[j] * columns[k], n)
            sums[j, k, position] = sums[k, j, position] = product
    z, x = slice(q), slice(q, -1)
    gram = [as_field(_once(block, capacity)) for block in (sums[z, z], sums[z, x], sums[x, x])]
    rest = map(as_field, (sums[z, -1], sums[x, -1], sums[-1, -1], sums[0, 0]))
    return Moments(Curvature(*gram), *rest)


def _chunk_width(counts: Int[np.ndarray, " cells"], small: bool) -> tuple[int, bool]:
    """The cheapest width, and whether it gives every cell exactly one chunk.

    A small job chooses among fewer widths, so that a few rows less seldom change its choice.
    """
    widths = (2, 4, WIDEST_CHUNK) if small else range(1, WIDEST_CHUNK + 1)
    cost, width = min((np.ceil(counts / w).sum() * (w + CHUNK_OVERHEAD), w) for w in widths)
    longest = max(int(counts.max()), 1)
    cheaper = longest <= WIDEST_CELL and longest * len(counts) <= max(cost, len(counts))
    return (longest, True) if cheaper or (small and longest <= WIDEST_CHUNK) else (width, False)


def _chunked(panel: Panel, group: GroupLayout, capacity: Capacity) -> tuple[bool, list[Any]]:
    """Whether sums stand for the exact values, as unless the job is small; each feature's rest."""
    apart = not capacity.small and replace(group.family, censored=False).conjugate
    sides = (panel.side[panel.rows(index)] for index in group.features)
    return apart, [side != 0 if apart else slice(None) for side in sides]


def _chunking(
    panel: Panel, group: GroupLayout, capacity: Capacity, shard: Int[np.ndarray, " N"]
) -> Chunking:
    """What suits every shard, given that of each subject."""
    pairs = zip(group.features, _chunked(panel, group, capacity)[1], strict=True)
    size = max(len(shard), capacity.subjects)
    counts = np.stack(
        [np.bincount(panel.subject[panel.rows(k)][some], None, size) for k, some in pairs]
    )
    width, aligned = _chunk_width(counts.ravel(), capacity.small)
    if aligned:
        return Chunking(width, None)
    most = np.bincount(shard, (-(-counts // width)).sum(0)[: len(shard)]).max()
    return Chunking(width, round_up(int(most), capacity.small))


def plan_chunks(
    panel: Panel, capacity: Capacity, shard: Int[np.ndarray, " N"] | None = None
) -> list[Chunking | None]:
    """Each group's chunks, or None for sums. With these, all shards of a panel have one shape."""
    shard = np.zeros(len(panel.ids), int) if shard is None else shard
    layout = lay_out(panel.schema)
    return [None if g.family.conjugate else _chunking(panel, g, capacity, shard) for g in layout]


def _tally(panel: Panel, group: GroupLayout, capacity: Capacity) -> Tally | None:
    """Counts repeat, and a negative binomial's normaliser is costly. A small job can afford it."""
    if capacity.small or capacity.shard or not isinstance(group.family, NegativeBinomial):
        return None
    parts = []
    for index in group.features:
        pairs = np.stack(np.unique(panel.modelled(index), return_counts=True))
        parts.append(resize(pairs, -(-pairs.shape[1] // WIDEST_CHUNK) * WIDEST_CHUNK))
    columns = [part.shape[1] // WIDEST_CHUNK for part in parts]
    feature = np.repeat(np.arange(len(parts), dtype=np.int32), columns)
    size = round_up(len(feature), coarse=True)
    value, count = resize(np.hstack(parts).reshape(2, -1, WIDEST_CHUNK).mT, size).copy()
    return Tally(value, count, as_field(np.pad(feature, (0, size - len(feature)), "edge")))


def _chunks(panel: Panel, group: GroupLayout, capacity: Capacity, chunking: Chunking) -> Chunks:
    """The measurements in chunks, less any that sums stand for."""
    n, width, aligned = capacity.subjects, chunking.width, chunking.number is None
    slices, (apart, chosen) = (
        [panel.rows(k) for k in group.features],
        _chunked(panel, group, capacity),
    )
    subjects = [panel.subject[rows][some] for rows, some in zip(slices, chosen, strict=True)]
    counts = np.concatenate([np.bincount(subject, minlength=n) for subject in subjects])
    per_cell = np.ones_like(counts) if aligned else -(-counts // width)
    shape = (width, chunking.number or len(counts))
    first_chunk = (np.cumsum(per_cell) - per_cell).reshape(-1, n)

    value, size, observed = np.zeros(shape), np.ones(shape), np.zeros(shape, bool)
    basis = np.zeros((panel.schema.features[group.features[0]].trend.size, *shape))
    varying = np.zeros((panel.varying.shape[1], *shape))
    for position, (index, subject, some) in enumerate(
        zip(group.features, subjects, chosen, strict=True)
    ):
        rank = np.arange(len(subject)) - np.searchsorted(subject, subject)
        slot, chunk = rank % width, first_chunk[position, subject] + rank // width
        value[slot, chunk], size[slot, chunk], design = (
            a[some] for a in standardised(panel, index)
        )
        observed[slot, chunk], basis[:, slot, chunk] = True, design.T
        varying[:, slot, chunk] = panel.varying[slices[position]][some].T
    arrays: list[Any] = [value, size, observed, basis, varying]
    if aligned:
        value, *rest = (a.reshape(*a.shape[:-1], len(slices), n) for a in arrays)
        arrays = [value, *(_once(a, capacity) for a in rest), None]
    else:
        cell = np.repeat(np.arange(len(counts), dtype=np.int32), per_cell)
        arrays = [
            *(a[..., None, :] for a in arrays),
            np.pad(cell, (0, shape[1] - len(cell)), constant_values=cell.max(initial=0)),
        ]
    sums = _moments(panel, group, capacity) if apart else None
    return Chunks(*arrays)._replace(exact=sums, tally=_tally(panel, group, capacity))


def _group(
    panel: Panel, layout: GroupLayout, capacity: Capacity, chunking: Chunking | None, direct: bool
) -> Group:
    schema, n_predictors = panel.schema, layout.family.n_predictors
    terms = [schema.features[index].terms for index in layout.features]
    baseline = np.array([[term.name in used for term in schema.baseline] for used in terms], float)
    varying = np.array([[term.name in used for term in schema.varying] for used in terms], float)
    is_level = np.arange(len(layout.effects)) % (len(layout.effects) // n_predictors) == 0
    masks = (
        as_field(is_level[:, None, None] * baseline),
        as_field(np.tile(varying.T, (n_predictors, 1))),
    )
    if chunking:
        return Group(_chunks(panel, layout, capacity, chunking), *masks, layout.family, direct)
    return Group(_moments(panel, layout, capacity), *masks, layout.family, direct)


def _direct(panel: Panel, layouts: Sequence[GroupLayout], capacity: Capacity) -> list[bool]:
    """Which groups are ``Group.direct``. Censored values can be so only if all groups are."""
    if panel.schema.time is not None or panel.schema.varying or capacity.shard:
        return [False] * len(layouts)
    least = DIRECT_SHARE * len(panel.ids)
    sizes = [len(g.features) * (panel.counts[g.features].min() >= least) for g in layouts]
    gaussian = [replace(g.family, censored=False).conjugate for g in layouts]
    if all(gaussian) and all(sizes) and sum(sizes) >= DIRECT_FEATURES:
        return gaussian
    pairs = zip(layouts, sizes, strict=True)
    return [bool(g.family.conjugate and size >= DIRECT_FEATURES) for g, size in pairs]


def pack(
    panel: Panel,
    priors: Priors,
    n_factors: int = 0,
    capacity: Capacity | None = None,
    chunks: Sequence[Chunking | None] | None = None,
) -> Model:
    """The model, as NumPy arrays in the kernels' containers. Only a ``capacity`` pads it."""
    capacity = capacity or Capacity(len(panel.ids), small=False)
    layouts = lay_out(panel.schema)
    plans = chunks or plan_chunks(panel, capacity)
    groups = tuple(
        _group(panel, layout, capacity, chunking, direct)
        for layout, chunking, direct in zip(
            layouts, plans, _direct(panel, layouts, capacity), strict=True
        )
    )
    baseline = resize(panel.baseline, capacity.subjects, panel.baseline.shape[1])
    present = resize(np.ones(len(panel.ids)), capacity.subjects)
    model = Model(groups, baseline, pack_priors(priors, 0), present, ABSENT)
    return with_factors(model, priors, n_factors, capacity)


def with_factors(model: Model, priors: Priors, n_factors: int, capacity: Capacity) -> Model:
    """The same data, for this many factors."""
    active = resize(np.ones(n_factors), capacity.factors(n_factors))
    return model._replace(hyper=pack_priors(priors, n_factors), active=active)
