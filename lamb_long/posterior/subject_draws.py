"""Draws from subjects' posteriors, made of the same evenly spread numbers for every subject.

So a subject's draws do not depend on who else is asked about, and a curve in time is smooth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

from ..data import Panel
from ..model.layout import lay_out
from .prediction import FeatureEffects, Predictor, SubjectPosterior

N_DRAWS = 2000
SUBJECTS_AT_ONCE = 64


class Noise(NamedTuple):
    """J numbers for each snapshot, from Sobol's sequence. The second half mirrors the first."""

    measurement: Float[np.ndarray, "S J"]
    component: Float[np.ndarray, "S J"]
    factors: Float[np.ndarray, "S J d"]
    effects: Float[np.ndarray, "S J q"]

    @classmethod
    def of(cls, predictor: Predictor) -> "Noise":
        """The first two are uniform, and the others normal."""
        count, _, d = predictor.means.shape
        q = max(len(group.effects) for group in lay_out(predictor.schema))
        half = -(-N_DRAWS // (2 * count))
        points = scipy.stats.qmc.Sobol(2 + d + q, seed=0).random_base2((count * half).bit_length())
        points = points[: count * half].reshape(count, half, -1).clip(1e-9, 1 - 1e-9)
        both = np.concatenate([points, 1 - points], axis=1)
        effects, factors = np.split(special.ndtri(both[..., 2:]), [q], axis=-1)
        return cls(both[..., 0], np.tile(points[..., 1], 2), factors, effects)


class SubjectDraws(NamedTuple):
    """Some consecutive subjects of a panel, with draws of their factors in each snapshot."""

    subjects: slice
    posterior: SubjectPosterior
    noise: Noise
    factors: Float[np.ndarray, "S N J d"]

    def effects(self, given: FeatureEffects) -> Float[np.ndarray, "S N J q"]:
        """The draws of one feature's random effects that go with them."""
        own = self.noise.effects[:, None, :, : given.offset.shape[-1]]
        deviations = own @ np.linalg.cholesky(given.covariance).mT
        return given.offset[:, :, None] + self.factors @ given.gain.mT + deviations


def _factors(found: SubjectPosterior, noise: Noise) -> Float[np.ndarray, "S N J d"]:
    below = found.weights.cumsum(1)[:, :-1, :, None] < noise.component[:, None, None]
    chosen, roots = below.sum(1)[..., None], np.linalg.inv(found.factor_lower)
    factors = np.zeros((*chosen.shape[:-1], roots.shape[-1]))
    for h in range(roots.shape[1]):
        own = found.factor_mean[:, h, :, None] + noise.factors[:, None] @ roots[:, h]
        np.copyto(factors, own, where=chosen == h)
    return factors


def draw_subjects(predictor: Predictor, panel: Panel) -> Iterator[SubjectDraws]:
    """All the panel's subjects, in order."""
    noise, first = Noise.of(predictor), 0
    for found in predictor.posteriors(panel, SUBJECTS_AT_ONCE):
        subjects = slice(first, first := first + len(found.ids))
        yield SubjectDraws(subjects, found, noise, _factors(found, noise))
