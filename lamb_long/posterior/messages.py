"""What a subject's measurements say of its factors, with its random effects integrated out.

Given the sites, everything is normal, and the log likelihood of the factors is b'η - η'Aη/2. That
message is the same for every component, each of which then costs one d x d factorisation. The sites
are placed at the subject's posterior under one normal that stands for the whole mixture. Random
effects, unlike factors, differ little between snapshots, so Newton's method runs to its end in one
snapshot, and the others take one step from there.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..kernels.model.mixed_model import LONGEST_NEWTON_STEP
from ..stats.small_matrices import invert
from .sites import Cells, GroupParameters, Sites

MOST_STEPS, TOLERANCE = 40, 0.1

Factors = Float[np.ndarray, "S N d"]
ByCell = Float[np.ndarray, "q N R S"]


class Message(NamedTuple):
    """The b and A of a quadratic in the factors."""

    linear: Factors
    information: Float[np.ndarray, "S N d d"]


class Normal(NamedTuple):
    """A prior of the factors in each snapshot."""

    mean: Float[np.ndarray, "S d"]
    precision: Float[np.ndarray, "S d d"]


def _matvec(matrix: Float[np.ndarray, "q q N R S"], vector: ByCell) -> ByCell:
    return np.einsum("jk...,k...->j...", matrix, vector)


class Conditional(NamedTuple):
    """A group's random effects given the factors: normal, and independent between cells.

    Their mean is ``fixed + Λη + deviation - shrinkage @ Λη``.
    """

    given: GroupParameters
    fixed: ByCell
    deviation: ByCell
    shrinkage: Float[np.ndarray, "q q N R S"]
    covariance: Float[np.ndarray, "q q N R S"]

    @classmethod
    def of(cls, given: GroupParameters, fixed: ByCell, sites: Sites) -> "Conditional":
        precision = sites.curvature.copy()
        for k, variance in enumerate(given.variance):
            precision[k, k] += 1 / variance
        covariance = invert(precision)
        shrinkage = covariance * (-1 / given.variance)
        for k in range(len(fixed)):
            shrinkage[k, k] += 1
        pull = sites.linear - _matvec(sites.curvature, fixed)
        return cls(given, fixed, _matvec(covariance, pull), shrinkage, covariance)

    def mean(self, factors: Factors) -> ByCell:
        count, n_features, q, d = self.given.loadings.shape
        shared = self.given.loadings.reshape(count, -1, d) @ factors.mT
        shared = shared.reshape(count, n_features, q, -1).transpose(2, 3, 1, 0).copy()
        return self.fixed + self.deviation + shared - _matvec(self.shrinkage, shared)

    def _taken(self) -> Float[np.ndarray, "S R q N d"]:
        """The shrinkage times Λ."""
        (count, n_features, q, d), turned = self.given.loadings.shape, (4, 3, 0, 2, 1)
        rows = np.ascontiguousarray(self.shrinkage.transpose(turned))
        taken = rows.reshape(count, n_features, -1, q) @ self.given.loadings
        return taken.reshape(count, n_features, q, -1, d)

    def gain(self) -> Float[np.ndarray, "S R q N d"]:
        """The slope of their mean in the factors."""
        return self.given.loadings[:, :, :, None] - self._taken()

    def message(self) -> Message:
        count, _, _, d = self.given.loadings.shape
        scaled = self.given.loadings / self.given.variance[:, 0].T[..., None]
        scaled = scaled.reshape(count, -1, d)
        deviation = self.deviation.transpose(3, 1, 2, 0).reshape(count, -1, scaled.shape[1])
        information = scaled.mT @ self._taken().reshape(count, scaled.shape[1], -1)
        return Message(deviation @ scaled, information.reshape(count, d, -1, d).swapaxes(1, 2))

    def distance(self, factors: Float[np.ndarray, "S N H d"]) -> Float[np.ndarray, "S N H"]:
        """The sum of squared deviations from what these factors predict, in standard deviations."""
        count, n, _, d = factors.shape
        taken = self._taken().reshape(count, -1, n, d).transpose(0, 2, 3, 1)
        deviation = factors @ np.ascontiguousarray(taken)
        deviation -= self.deviation.transpose(3, 1, 2, 0).reshape(count, n, 1, -1)
        precision = 1 / self.given.variance.T.reshape(count, 1, -1, 1)
        return (np.square(deviation, out=deviation) @ precision)[..., 0]


class Start(NamedTuple):
    """Where a group's sites are placed: its random effects, and the sds of its predictors."""

    effects: ByCell
    sd: Float[np.ndarray, "K n 1"]


class Subjects:
    """Some subjects' cells in every group, under some snapshots."""

    def __init__(
        self,
        groups: Sequence[Cells],
        parameters: Sequence[GroupParameters],
        baseline: Float[np.ndarray, "N p"],
        prior: Normal,
    ) -> None:
        self.groups, self.parameters, self.prior = groups, parameters, prior
        design = np.insert(baseline, 0, 1, axis=1)
        self._fixed = [np.einsum("np,qprs->qnrs", design, given.fixed) for given in parameters]
        self._found = {
            k: Conditional.of(given, self._fixed[k], cells.exact(given))
            for k, (cells, given) in enumerate(zip(groups, parameters, strict=True))
            if cells.is_exact
        }
        self._exact = [part.message() for part in self._found.values()]

    def _look(self, starts: Mapping[int, Start]) -> Message:
        for k, start in starts.items():
            sites = self.groups[k].around(self.parameters[k], *start)
            self._found[k] = Conditional.of(self.parameters[k], self._fixed[k], sites)
        messages = [*self._exact, *(self._found[k].message() for k in starts)]
        return Message(*(reduce(np.add, terms) for terms in zip(*messages, strict=True)))

    def _steps(self, starts: Mapping[int, Start], message: Message) -> dict[int, ByCell]:
        """Newton's steps, shortened where a flat likelihood could send them too far."""
        mean, precision = (part[:, None] for part in self.prior)
        linear = message.linear[..., None] + precision @ mean[..., None]
        factors, steps = np.linalg.solve(message.information + precision, linear)[..., 0], {}
        for k, start in starts.items():
            steps[k], family = self._found[k].mean(factors) - start.effects, self.groups[k].family
            if family.volatile or not family.continuous:
                steps[k] /= np.maximum(np.abs(steps[k]).max(0) / LONGEST_NEWTON_STEP, 1)
        return steps

    def converge(self) -> dict[int, Start]:
        """Under a single snapshot, that of each group whose sites are not exact.

        Each subject stops on its own, so that its answer does not depend on the others.
        """
        starts, moving = {}, np.ones(self.groups[0].shape[0], bool)
        for k, (cells, given) in enumerate(zip(self.groups, self.parameters, strict=True)):
            if not cells.is_exact:
                shared = (given.loadings[0] @ self.prior.mean[0]).T[:, None, :, None]
                sd = np.zeros((cells.n_predictors, len(cells.measured.value), 1))
                starts[k] = Start(self._fixed[k] + shared, sd)
        for _ in range(MOST_STEPS if starts else 0):
            message, longest = self._look(starts), np.zeros(len(moving))
            spread = np.linalg.inv(message.information[0] + self.prior.precision[0])[:, None]
            for k, step in self._steps(starts, message).items():
                (effects, sd), cells, found = starts[k], self.groups[k], self._found[k]
                gain, subject = found.gain()[0].transpose(2, 0, 1, 3), cells.measured.subject
                shared = (gain @ spread @ gain.mT).transpose(2, 3, 0, 1)
                # Wide nodes raise the curvature, which narrows them. Half steps stop that swing.
                change = (cells.predictor_sd(found.covariance[..., 0] + shared) - sd) / 2
                effects += step * moving[:, None, None]
                sd += change * moving[subject, None]
                longest = np.maximum(longest, np.abs(step).max((0, 2, 3)))
                np.maximum.at(longest, subject, np.abs(change).max((0, 2)))
            if not (moving := moving & (longest > TOLERANCE)).any():
                break
        return starts

    def message(self, starts: Mapping[int, Start]) -> tuple[Message, list[Conditional]]:
        """The message in every snapshot, and each group's random effects given the factors."""
        starts = {
            k: Start(effects.repeat(len(self.prior.mean), -1), sd)
            for k, (effects, sd) in starts.items()
            if not self.groups[k].is_exact
        }
        for k, step in (self._steps(starts, self._look(starts)) if starts else {}).items():
            starts[k].effects[...] += step
        return self._look(starts), [self._found[k] for k in range(len(self.groups))]
