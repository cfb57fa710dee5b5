"""Simulated cohorts that break the model's assumptions in the ways that real ones do."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

N_SIGNAL = 6
#: How far one sd of the shared gradient moves a level and a slope.
GRADIENT = np.array([1.2, 0.6])
NOISE_SD, ERROR_SIZE = 0.5, 20


@dataclass(frozen=True)
class Cohort:
    """Subjects with several visits. Half of the features share a gradient, such as severity.

    Attributes
    ----------
    sizes, gap, spreads
        The clusters, their distance in sds of a random effect, and a factor on each one's sds.
    gradient
        Its distribution: "normal", "skewed" or "flat".
    heavy_effects, volatility, errors
        Whether random effects are t(4); the sd of subjects' log noise; the share of gross errors.
    recorded
        "plain", "lognormal", a score with a "ceiling", or lognormal with a "detection_limit".
    visits
        The fewest and the most that a subject has.
    """

    sizes: tuple[int, ...]
    n_features: int = 20
    gap: float = 7.0
    spreads: tuple[float, ...] | None = None
    gradient: str = "normal"
    heavy_effects: bool = False
    volatility: float = 0.0
    errors: float = 0.0
    recorded: str = "plain"
    visits: tuple[int, int] = (4, 9)

    def _effects(
        self, rng: np.random.Generator, cluster: Int[np.ndarray, " N"]
    ) -> Float[np.ndarray, "N features 2"]:
        n, k = len(cluster), len(self.sizes)
        shape = (n, self.n_features, 2)
        own = rng.standard_t(4, shape) / 1.4 if self.heavy_effects else rng.normal(size=shape)
        places = rng.normal(size=n), rng.exponential(size=n) - 1, rng.uniform(-1.73, 1.73, n)
        place = places[("normal", "skewed", "flat").index(self.gradient)]
        sharing = rng.permutation(self.n_features)[: self.n_features // 2]
        signs = np.zeros(self.n_features)
        signs[sharing] = rng.choice([-1, 1], len(sharing))
        effects = own + np.multiply.outer(np.outer(place, signs), GRADIENT)
        if self.spreads:
            effects *= np.take(self.spreads, cluster)[:, None, None]
        # Orthogonal centres of one length are all the same distance apart.
        centres = np.linalg.qr(rng.normal(size=(2 * N_SIGNAL, k)))[0].T * self.gap / np.sqrt(2)
        effects[:, :N_SIGNAL] += (centres - centres.mean(0))[cluster].reshape(n, N_SIGNAL, 2)
        return effects

    def _record(
        self, value: Float[np.ndarray, "rows features"]
    ) -> Float[np.ndarray, "rows features"]:
        if self.recorded == "plain":
            return value
        z = (value - value.mean(0)) / value.std(0)
        if self.recorded == "ceiling":
            return np.round(27 + 4 * z).clip(max=30)
        return np.exp(z).clip(min=0.5 if self.recorded == "detection_limit" else 0)

    def draw_wide(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Int[np.ndarray, " N"]]:
        """A row a visit, and the clusters. The order of the draws fixes what a seed gives."""
        cluster = rng.permutation(np.repeat(np.arange(len(self.sizes)), self.sizes))
        level, slope = np.moveaxis(self._effects(rng, cluster), -1, 0)
        x = rng.binomial(1, 0.5, len(cluster))
        who = np.repeat(
            np.arange(len(cluster)), rng.integers(*self.visits, len(cluster), endpoint=True)
        )
        time = rng.uniform(0, 4, len(who))
        sd = NOISE_SD * np.exp(self.volatility * rng.normal(size=len(cluster)))
        value = level[who] + slope[who] * (time[:, None] - 2) / 2 + x[who, None] / 2
        value += sd[who, None] * rng.normal(size=value.shape)
        mistyped = rng.random(value.shape) < self.errors
        value += mistyped * rng.choice([-ERROR_SIZE, ERROR_SIZE], value.shape)
        names = [f"{'signal' if k < N_SIGNAL else 'noise'}{k}" for k in range(self.n_features)]
        visits = pd.DataFrame({"id": who, "time": time, "x": x[who]})
        visits[names] = self._record(value)
        return visits, cluster

    def draw(self, rng: np.random.Generator) -> tuple[pd.DataFrame, Int[np.ndarray, " N"]]:
        """The same with a row for each measurement."""
        visits, cluster = self.draw_wide(rng)
        table = visits.melt(["id", "time", "x"], var_name="feature")
        return table[["id", "time", "feature", "value", "x"]], cluster


_ONE, _THREE = (200,), (100, 60, 40)
_KINDS = {
    "clean": Cohort(_ONE),
    "skewed_gradient": Cohort(_ONE, gradient="skewed"),
    "flat_gradient": Cohort(_ONE, gradient="flat"),
    "heavy_effects": Cohort(_ONE, heavy_effects=True),
    "volatile_subjects": Cohort(_ONE, volatility=0.7),
    "lognormal": Cohort(_ONE, recorded="lognormal"),
    "ceiling": Cohort(_ONE, recorded="ceiling"),
    "detection_limit": Cohort(_ONE, recorded="detection_limit"),
    "entry_errors": Cohort(_ONE, errors=0.005),
}
COHORTS = {
    f"{name}_{word}": replace(cohort, sizes=sizes)
    for name, cohort in _KINDS.items()
    for word, sizes in (("one", _ONE), ("three", _THREE))
} | {
    "unequal_spread_three": Cohort(_THREE, spreads=(0.5, 1, 1.5)),
    "small_one": Cohort((60,), n_features=60),
    "small_two": Cohort((40, 20), n_features=60, gap=9),
    "large_skewed_one": Cohort((2000,), gradient="skewed"),
    "large_skewed_three": Cohort((1000, 600, 400), gradient="skewed"),
    "rare_two": Cohort((500, 8), gap=12),
}
