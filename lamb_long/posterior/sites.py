"""A normal stand-in, or site, for the likelihood of each cell's random effects.

A cell is one subject's measurements of one feature. Its site is exp(h'β - β'Gβ/2), which is exact
for a Gaussian feature and otherwise follows the likelihood around given random effects. Only the
family's derivatives are compiled, for blocks of one length, whatever the table's shape.
Snapshots are the last axis here, and all is on the kernels' scale.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..data import Panel
from ..kernels.model.families import Family
from ..kernels.model.slopes import measurement_slopes
from ..model.layout import GroupLayout
from ..model.packing import standardised
from ..runtime import compiled

BLOCK = 1024

Slopes = Callable[[Float[np.ndarray, "inputs n"]], Float[np.ndarray, "terms n"]]


@cache
def compile_slopes(family: Family, device: Any) -> Slopes:
    """``measurement_slopes`` for any number of measurements."""
    k = family.n_predictors + family.volatile
    empty = np.zeros((2 + 2 * k + family.n_parameters, BLOCK))
    with jax.enable_x64(True):
        kernel = compiled.executable(measurement_slopes, (empty,), [device], family=family)

    def slopes(rows: Float[np.ndarray, "inputs n"]) -> Float[np.ndarray, "terms n"]:
        block, terms = empty.copy(), np.empty((k + k * k, rows.shape[1]))
        with jax.enable_x64(True):
            for first in range(0, rows.shape[1], BLOCK):
                some = rows[:, first : first + BLOCK]
                block[:, : some.shape[1]] = some
                terms[:, first : first + BLOCK] = np.asarray(kernel(block))[:, : some.shape[1]]
        return terms

    return slopes


class Measurements(NamedTuple):
    """Those of a group of features, sorted by subject. ``member`` is the place in the group."""

    subject: Int[np.ndarray, " n"]
    member: Int[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    size: Float[np.ndarray, " n"]
    basis: Float[np.ndarray, "n b"]
    varying: Float[np.ndarray, "n v"]

    @classmethod
    def of(cls, panel: Panel, group: GroupLayout) -> "Measurements":
        rows = np.r_[tuple(map(panel.rows, group.features))]
        parts = zip(*(standardised(panel, k) for k in group.features), strict=True)
        member, subject = np.searchsorted(group.features, panel.feature[rows]), panel.subject[rows]
        order = np.argsort(subject, kind="stable")
        columns = (subject, member, *map(np.concatenate, parts), panel.varying[rows])
        return cls(*(column[order] for column in columns))

    def rows(self, subjects: slice) -> slice:
        """Where some subjects' are."""
        ends = np.array([subjects.start, subjects.stop], self.subject.dtype)
        return slice(*np.searchsorted(self.subject, ends))


class GroupParameters(NamedTuple):
    """A group's parameters in every snapshot."""

    fixed: Float[np.ndarray, "q p+1 R S"]
    loadings: Float[np.ndarray, "S R q d"]
    variance: Float[np.ndarray, "q 1 R S"]
    varying: Float[np.ndarray, "M v R S"]
    own: Float[np.ndarray, "P R S"]

    def take(self, snapshots: slice) -> "GroupParameters":
        fixed, _, *rest = (array[..., snapshots] for array in self)
        return GroupParameters(fixed, self.loadings[snapshots], *rest)


class Sites(NamedTuple):
    """Each cell's h and G."""

    linear: Float[np.ndarray, "q N R S"]
    curvature: Float[np.ndarray, "q q N R S"]


def _summing(
    columns: Float[np.ndarray, "n k"], cell: Int[np.ndarray, " n"], n_cells: int
) -> sparse.csc_array:
    """The matrix that sums over each cell's measurements, with each column as weights in turn."""
    n, k = columns.shape
    places = (cell[:, None] + n_cells * np.arange(k)).ravel()
    return sparse.csc_array((columns.ravel(), places, k * np.arange(n + 1)), (k * n_cells, n))


class Cells:
    """Some subjects' measurements of a group, ready to be summed cell by cell."""

    def __init__(
        self, family: Family, slopes: Slopes | None, measured: Measurements, shape: tuple[int, int]
    ) -> None:
        self.family, self.slopes, self.measured, self.shape = family, slopes, measured, shape
        basis, count = measured.basis, shape[0] * shape[1]
        self._cell = measured.subject * shape[1] + measured.member
        self._squares = (basis[:, :, None] * basis[:, None]).reshape(-1, basis.shape[1] ** 2)
        self._by_basis = _summing(basis, self._cell, count)
        self._by_square = _summing(self._squares, self._cell, count)
        self.n_predictors = family.n_predictors + family.volatile
        self._spread = self._by_basis.T
        self.visits = np.bincount(self._cell, minlength=count).reshape(shape)

    def take(self, subjects: slice) -> "Cells":
        """Those of some subjects, who are then numbered from 0."""
        if (count := len(self.visits[subjects])) == len(self.visits):
            return self
        subject, *rest = (column[self.measured.rows(subjects)] for column in self.measured)
        measured = Measurements(subject - subjects.start, *rest)
        return Cells(self.family, self.slopes, measured, (count, self.shape[1]))

    def _offset(self, given: GroupParameters) -> Float[np.ndarray, "M n #S"]:
        varying, member = self.measured.varying, self.measured.member
        if not varying.size:
            return np.zeros((len(given.varying), len(member), 1))
        return np.einsum("nv,mvns->mns", varying, given.varying[:, :, member])

    def exact(self, given: GroupParameters) -> Sites:
        """Those of a conjugate family, or of one that nobody was measured on."""
        q, b = len(given.variance), self.measured.basis.shape[1]
        if not len(self._cell):
            empty = np.zeros((q, q, *self.shape, given.own.shape[-1]))
            return Sites(empty[0], empty)
        precision = np.exp(-2 * given.own[0])
        linear = self._by_basis @ (self.measured.value[:, None] - self._offset(given)[0])
        gram = self._by_square @ np.ones(len(self._cell))
        return Sites(
            precision * linear.reshape(b, *self.shape, -1),
            precision * gram.reshape(b, b, *self.shape, 1),
        )

    @property
    def is_exact(self) -> bool:
        return self.family.conjugate or not len(self._cell)

    def predictor_sd(self, covariance: Float[np.ndarray, "q q N R"]) -> Float[np.ndarray, "K n 1"]:
        """That of each measurement's predictors, if its random effects have this covariance."""
        m, b = self.family.n_predictors, self.measured.basis.shape[1]
        own = covariance.reshape(*covariance.shape[:2], -1)[..., self._cell]
        blocks = np.einsum("mambc->mabc", own[: m * b, : m * b].reshape(m, b, m, b, -1))
        variance = np.einsum("mkn,nk->mn", blocks.reshape(m, b * b, -1), self._squares)
        if self.family.volatile:
            variance = np.concatenate([variance, own[-1:, -1]])
        return np.sqrt(variance.clip(0))[..., None]

    def around(
        self,
        given: GroupParameters,
        effects: Float[np.ndarray, "q N R S"],
        sd: Float[np.ndarray, "K n 1"],
    ) -> Sites:
        """Those that follow the likelihood at these random effects."""
        assert self.slopes is not None
        family, measured, q, count = self.family, self.measured, len(effects), effects.shape[-1]
        (n, b), m, k = measured.basis.shape, family.n_predictors, self.n_predictors
        rows = np.empty((2 + 2 * k + len(given.own), n, count))
        rows[0], rows[1] = measured.value[:, None], measured.size[:, None]
        spans = [slice(j * b, (j + 1) * b) for j in range(m)]
        for row, span, offset in zip(rows[2:], spans, self._offset(given), strict=False):
            np.add(self._spread @ effects[span].reshape(-1, count), offset, out=row)
        if family.volatile:
            rows[2 + m] = effects[-1].reshape(-1, count)[self._cell]
        rows[2 + k : 2 + 2 * k], rows[2 + 2 * k :] = sd, given.own[:, measured.member]
        terms = self.slopes(rows.reshape(len(rows), -1)).reshape(-1, n, count)
        score, weights = terms[:k], terms[k:].reshape(k, k, n, count)
        linear, curvature = np.empty_like(effects), np.zeros((q, *effects.shape))
        for j, span in enumerate(spans):
            linear[span] = (self._by_basis @ score[j]).reshape(b, *self.shape, count)
            for i, other in enumerate(spans):
                block = self._by_square @ weights[j, i]
                curvature[span, other] = block.reshape(b, b, *self.shape, count)
        if family.volatile:  # The first column of every basis is 1.
            for total, each in ((linear[-1], score[m]), (curvature[-1, -1], weights[m, m])):
                total[...] = (self._by_basis @ each).reshape(b, *self.shape, count)[0]
        linear += np.einsum("jk...,k...->j...", curvature, effects)
        return Sites(linear, curvature)
