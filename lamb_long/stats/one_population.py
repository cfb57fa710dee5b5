"""Monte Carlo tests of a cloud of points against simulated single populations like it.

A simulated cloud has the observed one's size and covariance. Along one or two axes it has a given
shape. Across those, its points are as far out as the observed ones, so it has the same tails.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize, special

from .clouds import Points, principal_components
from .valleys import Clouds, Lines, best_line, halves, mixture_gain, valley_weight

#: The simulated populations hold about so many numbers in all, if that leaves enough of them.
ENTRIES, LEAST_SIMULATED, MOST_SIMULATED = 400_000, 199, 999
N_WITH_GAP = 100
ENTRIES_AT_ONCE = 1_000_000
Line = Float[np.ndarray, " n"]
Shape = Callable[[Lines], Lines]


def flat(uniform: Lines) -> Lines:
    """Of all shapes with one mode, this most often shows a valley by chance."""
    return np.sqrt(12) * (uniform - 0.5)


def log_concave(line: Line) -> Shape:
    """The quantiles of the likeliest log-concave density, which may be skewed but has no gap."""
    margin = np.ptp(line) / len(line)
    edges = np.linspace(line.min() - margin, line.max() + margin, 129)

    def hinges(at: Line) -> Float[np.ndarray, "n knots"]:
        return np.c_[at, -np.maximum(at[:, None] - edges[4:-1:4], 0)]

    seen, grid = hinges(line).mean(0), hinges((edges[1:] + edges[:-1]) / 2)

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        heights = grid @ slopes
        return special.logsumexp(heights) - seen @ slopes, special.softmax(heights) @ grid - seen

    bounds = [(None, None)] + [(0, None)] * (len(seen) - 1)
    slopes = optimize.minimize(loss, 0 * seen, jac=True, method="L-BFGS-B", bounds=bounds).x
    below = np.r_[0, special.softmax(grid @ slopes).cumsum()]
    return lambda uniform: np.interp(uniform, below, edges)


def two_normals(distance: float) -> Shape:
    """Two groups of one size, so many sds apart."""
    return lambda uniform: special.ndtri(2 * uniform % 1) + distance * (uniform > 0.5)


class Comparison:
    """One cloud, and the single populations that it is compared with.

    A gap is sought among the first 1, 2, 4 and all principal components, since chance makes
    wider gaps in more dimensions. With ``sides``, only one between those two groups counts.
    """

    def __init__(
        self, points: Points, least: int, sides: Bool[np.ndarray, " n"] | None = None
    ) -> None:
        white, self._sds = principal_components(points)
        self._points, self._white, self._least, self._sides = points, white.T, least, sides
        self._count = int(np.clip(ENTRIES // max(white.size, 1), LEAST_SIMULATED, MOST_SIMULATED))
        most = min(len(self._sds), max(len(points) // 4, 2))
        self._sizes = sorted({size for size in (1, 2, 4, most) if 0 < size <= most})
        self._flat: list[Float[np.ndarray, "sizes simulated"]] = []

    def between(self, sides: Bool[np.ndarray, " n"]) -> "Comparison":
        """The same cloud with other ``sides``. The two simulate their flat populations once."""
        other = Comparison(self._points, self._least, sides)
        other._flat = self._flat
        return other

    @cached_property
    def _lines(self) -> list[Line]:
        if self._sides is None:
            return [best_line(self._white[None, :size], self._least)[0] for size in self._sizes]
        gap = self._white @ self._sides + 1e-12
        return [gap[:m] @ self._white[:m] / np.linalg.norm(gap[:m]) for m in self._sizes]

    def _simulate(
        self,
        axes: Float[np.ndarray, "d k"],
        shape: Shape,
        measure: Callable[[Clouds], np.ndarray],
        count: int,
    ) -> Float[np.ndarray, "*measures count"]:
        (d, n), k, rng = self._white.shape, axes.shape[1], np.random.default_rng(0)
        radius, values = np.linalg.norm(self._white - axes @ (axes.T @ self._white), axis=0), []
        at_once = max(ENTRIES_AT_ONCE // (n * (d + 1) ** 2), 1)
        for first in range(0, count, at_once):
            across = rng.normal(size=(min(at_once, count - first), d, n))
            across -= axes @ (axes.T @ across)
            if d - k > 1:  # Along a single line, the distances alone would copy any gap.
                across *= radius / np.linalg.norm(across, axis=1, keepdims=True)
            along = shape(rng.random((len(across), k, n)))
            along = (along - along.mean(-1, keepdims=True)) / along.std(-1, keepdims=True)
            clouds = self._sds[:, None] * (across + axes @ along)
            clouds -= clouds.mean(-1, keepdims=True)
            variances, turn = np.linalg.eigh(clouds @ clouds.mT / n)
            white = turn.mT @ clouds / np.sqrt(np.maximum(variances, 1e-300))[..., None]
            values.append(measure(white[:, ::-1].astype(np.float32)))
        return np.concatenate(values, axis=-1)

    def _axis(self, line: Line) -> Float[np.ndarray, "d 1"]:
        return (self._white @ line / len(line))[:, None]

    def _valleys(self, clouds: Clouds) -> Float[np.ndarray, "sizes batch"]:
        lines = (best_line(clouds[:, :size], self._least) for size in self._sizes)
        return np.array([valley_weight(each, self._least) for each in lines])

    @cached_property
    def _weights(self) -> Float[np.ndarray, "sizes 1+simulated"]:
        """The valley in each subspace: the observed one, then those of flat populations."""
        if not self._flat:
            leading = np.eye(len(self._sds))[:, :2]
            self._flat.append(self._simulate(leading, flat, self._valleys, self._count))
        return np.c_[valley_weight(np.array(self._lines), self._least), self._flat[0]]

    @cached_property
    def _ranks(self) -> Float[np.ndarray, "sizes 1+simulated"]:
        as_clear = [np.searchsorted(np.sort(row), row, "right") for row in -self._weights]
        return np.array(as_clear) / (1 + self._count)

    @property
    def _line(self) -> Line:
        return self._lines[self._ranks[:, 0].argmin()]

    @property
    def sides(self) -> Bool[np.ndarray, " n"]:
        """The two sides of the clearest valley."""
        return halves(self._line[None], self._least)[0]

    @property
    def gap_p_value(self) -> float:
        """The share of flat populations whose clearest valley is as clear. Ties go to the next."""
        if not self._sizes:
            return 1.0
        first, second = np.sort(np.vstack([self._ranks, self._ranks.max(0)]), axis=0)[:2]
        order = first + second / (2 + self._count)
        return float(np.mean(order <= order[0]))

    def mixture_bounds(self) -> Iterator[float]:
        """Rising lower bounds on ``mixture_p_value``, each dearer than the last. It ends them."""
        if not self._sizes:
            yield 1.0
            return
        yield 1 / (1 + self._count)
        yield self._flat_p_value
        yield max(self._flat_p_value, self._fitted_p_value)

    def _gains_as_much(self, shape: Shape) -> float:
        gains = self._simulate(self._axis(self._line), shape, mixture_gain, self._count)
        return float(1 + np.sum(gains >= mixture_gain(self._white[None])[0])) / (1 + self._count)

    @cached_property
    def _flat_p_value(self) -> float:
        return self._gains_as_much(flat)

    @cached_property
    def _fitted_p_value(self) -> float:
        return self._gains_as_much(log_concave(self._line))

    @property
    def mixture_p_value(self) -> float:
        """The share of flat, or else of fitted, populations in which a mixture gains as much."""
        return max(self.mixture_bounds())

    def power(self, distance: float, level: float) -> float:
        """How often two equal groups so many sds apart would show a valley, in any direction."""
        if not self._sizes:
            return 0.0
        axis = self._axis(self._lines[-1])
        weights = self._simulate(axis, two_normals(distance), self._valleys, N_WITH_GAP)[-1]
        return float(np.mean(weights > np.quantile(self._weights[-1, 1:], 1 - level)))
