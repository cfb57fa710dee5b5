"""From a draw's mixture components to its clusters: the groups that a valley separates.

A mixture tiles any skewed or flat density with components, and uses more for more subjects. So
components are joined, the least separated first, until a valley lies between every two groups.

Two groups are compared along their linear discriminant. Their density there falls by a and b, in
log units, from the peak on each side to the lowest point between them. Along one line, the tiles
of a sparse cloud overlap, although in all dimensions at once each would be a mode.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

#: The least (a + b)/2. Two equal normals reach it when they are 3.1 sds apart.
LEAST_DEPTH = 0.5
#: The least √(ab) times the smaller group's size, and one more for each factor. A shoulder has
#: a = 0. Chance alone makes valleys beside small groups, the more so with more directions to try.
LEAST_WEIGHT = 15.0
#: Both are multiplied by this for a variational fit that is not calibrated. It has the fewest
#: components that will do, and two normals fitted to a flat density show a depth near 0.5.
VARIATIONAL_STRICTNESS = 1.5
#: Fewer subjects than this, or than a quarter of them all, are strays and not a cluster.
LEAST_SIZE = 5
#: A few subjects are remote if no larger component would put one so far out this often.
REMOTE_TAIL = 1e-6
#: Along the discriminant, the groups' means are at 0 and 1.
GRID = np.linspace(-0.5, 1.5, 33)
BETWEEN = (GRID >= 0) & (GRID <= 1)
#: Keeps the covariance finite for a factor that no feature loads on.
RIDGE = 1e-6
#: Pairs are joined in the order of √(ab) plus this times their squared distance.
TIE_BREAK = 1e-6

#: Arrays of a draw, a group and another group.
Pairs = tuple[Int[np.ndarray, " P"], ...]


class Mixtures(NamedTuple):
    """The components of several draws. Slots with no subject are ignored."""

    counts: Float[np.ndarray, "S H"]
    means: Float[np.ndarray, "S H d"]
    covariances: Float[np.ndarray, "S H d d"]

    @classmethod
    def seen(
        cls,
        labels: Int[np.ndarray, "S N"],
        means: Float[np.ndarray, "S H d"],
        precisions: Float[np.ndarray, "S H d d"],
        information: Float[np.ndarray, "S d d"],
    ) -> "Mixtures":
        """``blurred``, for components with these members."""
        counts = np.stack([np.bincount(draw, minlength=means.shape[1]) for draw in labels])
        return cls.blurred(counts, means, precisions, information)

    @classmethod
    def blurred(
        cls,
        counts: Float[np.ndarray, "S H"],
        means: Float[np.ndarray, "S H d"],
        precisions: Float[np.ndarray, "S H d d"],
        information: Float[np.ndarray, "S d d"],
    ) -> "Mixtures":
        """The components as the random effects see them, with covariance Δ + (Λ'Ω⁻¹Λ)⁻¹.

        Among the factors alone a component can shrink to a point, and then always looks apart.
        """
        blur = np.linalg.inv(information + RIDGE * np.eye(means.shape[-1]))
        covariances, used = np.zeros(precisions.shape), counts > 0
        covariances[used] = np.linalg.inv(precisions[used]) + blur[np.nonzero(used)[0]]
        return cls(counts.astype(float), means, covariances)


class Modes(NamedTuple):
    """For each slot: the slot that names its cluster, and whether it holds strays."""

    cluster: Int[np.ndarray, "S H"]
    stray: Bool[np.ndarray, "S H"]


def least_size(n_subjects: int) -> int:
    """The fewest subjects that make a cluster."""
    return max(min(LEAST_SIZE, n_subjects // 4), 1)


def _discriminants(
    groups: Mixtures, pairs: Pairs
) -> tuple[Float[np.ndarray, "P d"], Float[np.ndarray, " P"]]:
    """Each pair's axis, on which the means are a unit apart, and its squared distance."""
    draw, first, second = pairs
    gap = groups.means[draw, second] - groups.means[draw, first]
    spread = groups.covariances[draw, first] + groups.covariances[draw, second]
    axis = np.linalg.solve(spread, gap[..., None])[..., 0]
    distance = np.maximum(np.vecdot(axis, gap), 1e-12)
    return axis / distance[:, None], distance


def _valleys(
    parts: Mixtures,
    owner: Int[np.ndarray, "S H"],
    pairs: Pairs,
    origin: Float[np.ndarray, "P d"],
    axis: Float[np.ndarray, "P d"],
) -> tuple[Float[np.ndarray, " P"], Float[np.ndarray, " P"]]:
    """The falls a and b of each pair, along an axis from its first group's mean.

    ``owner`` is the group of each of the ``parts``.
    """
    draw, first, second = pairs
    involved = (owner[draw] == first[:, None]) | (owner[draw] == second[:, None])
    pair, slot = np.nonzero(involved & (parts.counts[draw] > 0))
    axis, at = axis[pair], (draw[pair], slot)
    centre = np.vecdot(parts.means[at] - origin[pair], axis)
    sd = np.sqrt(np.vecdot((parts.covariances[at] @ axis[..., None])[..., 0], axis) + 1e-12)
    heights = GRID[:, None] - centre
    heights *= heights
    heights *= -0.5 / sd**2
    np.exp(np.maximum(heights, -600, out=heights), out=heights)
    heights *= parts.counts[at] / sd
    density = np.log(np.add.reduceat(heights, np.searchsorted(pair, np.arange(len(draw))), axis=1))
    left = np.maximum.accumulate(density) - density
    right = np.maximum.accumulate(density[::-1])[::-1] - density
    lowest = (left * right * BETWEEN[:, None]).argmax(0), np.arange(len(draw))
    return left[lowest], right[lowest]


def _remote(parts: Mixtures, least: int) -> Bool[np.ndarray, "S H"]:
    """The small components that lie outside every larger one.

    They are judged by their place alone. The prior stretches a far component of a few subjects
    towards the centre, which fills in the valley beside it.
    """
    large = parts.counts >= least
    small = (parts.counts > 0) & ~large & large.any(1, keepdims=True)
    draw, slot, other = np.nonzero(small[..., None] & large[:, None])
    gap = (parts.means[draw, slot] - parts.means[draw, other])[..., None]
    distance = (gap * np.linalg.solve(parts.covariances[draw, other], gap)).sum((1, 2))
    near = distance < special.chdtri(gap.shape[1], REMOTE_TAIL)
    small[draw[near], slot[near]] = False
    return small


def _pool(groups: Mixtures, draw: np.ndarray, kept: np.ndarray, gone: np.ndarray) -> None:
    """Move one group of each of these draws into another."""
    counts, means, covariances = groups
    share = (counts[draw, gone] / (counts[draw, gone] + counts[draw, kept]))[:, None]
    gap = means[draw, gone] - means[draw, kept]
    between = (1 - share[..., None]) * gap[:, None] * gap[..., None]
    change = covariances[draw, gone] - covariances[draw, kept] + between
    covariances[draw, kept] += share[..., None] * change
    means[draw, kept] += share * gap
    counts[draw, kept] += counts[draw, gone]
    counts[draw, gone] = 0


def _join(parts: Mixtures, strictness: float) -> Modes:
    """A pair's rank is first bounded by its distance. Its valley is sought only if that leads.

    The nearest pair seldom has a valley, and is then the next to be joined.
    """
    (count, width), n = parts.counts.shape, int(parts.counts[0].sum())
    groups = Mixtures(*(array.copy() for array in parts))
    owner = np.tile(np.arange(width), (count, 1))
    #: How soon each pair is to be joined, and how far apart it is. Infinite for never.
    rank, distances = np.full((2, count, width, width), np.inf)
    bounded, axes = np.zeros(rank.shape, bool), np.empty((*rank.shape, parts.means.shape[-1]))
    used, remote = groups.counts > 0, _remote(parts, least_size(n))

    def measure(draw: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        if not len(draw):
            return
        line = groups.means[draw, first], axes[draw, first, second]
        a, b = _valleys(parts, owner, (draw, first, second), *line)
        smaller = np.minimum(groups.counts[draw, first], groups.counts[draw, second])
        weight = np.sqrt(a * b) * np.maximum(smaller, LEAST_SIZE)
        apart = (a + b) / 2 >= strictness * LEAST_DEPTH
        apart &= weight >= strictness * (LEAST_WEIGHT + parts.means.shape[-1])
        rank[draw, first, second] += np.where(apart, np.inf, np.sqrt(a * b))
        bounded[draw, first, second] = False

    def leading(draw: np.ndarray) -> Pairs:
        return draw, *np.divmod(rank[draw].reshape(len(draw), width**2).argmin(1), width)

    pairs: Pairs = np.nonzero(np.triu(used[:, None] & used[..., None], 1))
    while len(pairs[0]):
        draw, first, second = pairs
        axes[pairs], distances[pairs] = _discriminants(groups, pairs)
        distances[draw, second, first] = distances[pairs]
        bounded[pairs] = remote[draw, first] == remote[draw, second]
        rank[pairs] = np.where(bounded[pairs], TIE_BREAK * distances[pairs], np.inf)

        best = leading(draw := np.unique(draw))
        measure(*(each[bounded[best]] for each in best))
        doubtful = draw[bounded[leading(draw)]]
        row, first, second = np.nonzero(bounded[doubtful])
        measure(doubtful[row], first, second)

        draw, kept, gone = leading(draw[np.isfinite(rank[draw]).any((1, 2))])
        _pool(groups, draw, kept, gone)
        owner[draw] = np.where(owner[draw] == gone[:, None], kept[:, None], owner[draw])
        rank[draw, gone] = rank[draw, :, gone] = np.inf
        bounded[draw, gone] = bounded[draw, :, gone] = False
        row, other = np.nonzero((groups.counts[draw] > 0) & (np.arange(width) != kept[:, None]))
        pairs = (draw[row], np.minimum(kept[row], other), np.maximum(kept[row], other))

    real = groups.counts >= np.minimum(least_size(n), groups.counts.max(1, keepdims=True))
    nearest = np.where(real[:, None], distances, np.inf).argmin(-1)
    cluster = np.take_along_axis(np.where(real, np.arange(width), nearest), owner, 1)
    return Modes(cluster, used & ~np.take_along_axis(real, owner, 1))


def find_modes(parts: Mixtures, strictness: float = 1.0) -> Modes:
    """Join each draw's components into clusters, and give strays to the nearest."""
    used, draw = parts.counts > 0, np.arange(len(parts.counts))[:, None]
    slots = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(1).max()]
    found = _join(Mixtures(*(array[draw, slots] for array in parts)), strictness)
    cluster, stray = np.zeros(used.shape, int), np.zeros(used.shape, bool)
    cluster[draw, slots], stray[draw, slots] = slots[draw, found.cluster], found.stray
    return Modes(cluster * used, stray)
