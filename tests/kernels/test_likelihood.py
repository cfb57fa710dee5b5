"""Sufficient statistics, chunks and closed-form inverses against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from lamb_long import Priors
from lamb_long.data import prepare
from lamb_long.kernels.model.likelihood import curvature, evaluate, log_normaliser
from lamb_long.kernels.model.state import Effects
from lamb_long.kernels.numerics.cholesky import factorise
from lamb_long.kernels.numerics.linalg import (
    cell_whitener,
    invert_cells,
    outer_sums,
    product,
    triangle_of_squares,
)
from lamb_long.model.packing import pack
from tests.kernels import reference, summaries
from tests.kernels.design import Spec, arguments, by_effect, gram, make_design, make_models, take
from tests.kernels.generative import PRIORS, draw_states, draw_values
from tests.kernels.running import run


@pytest.mark.parametrize(("size", "n"), [(1, 27), (2, 27), (3, 27), (5, 27), (9, 99), (17, 27)])
def test_invert_cells(size, n):
    rng = np.random.default_rng(size)
    factor = rng.normal(size=(3, n, size, size + 2)) * 10 ** rng.uniform(-2, 2, (3, n, size, 1))
    precision = factor @ factor.mT
    *matrices, log_determinant = run(invert_cells, precision.transpose(2, 3, 0, 1))
    covariance, root = (matrix.transpose(2, 3, 0, 1) for matrix in matrices)
    expected = np.linalg.inv(precision)
    sd = np.sqrt(np.diagonal(expected, axis1=-2, axis2=-1))
    rounding = 10 * np.finfo(float).eps * np.linalg.cond(precision)[..., None, None]
    for found in (covariance, root.mT @ root):
        assert (np.abs(found - expected) < rounding * sd[..., None] * sd[..., None, :]).all()
    np.testing.assert_allclose(log_determinant, -np.linalg.slogdet(precision)[1], atol=1e-9)


@pytest.mark.parametrize(("size", "n"), [(1, 9), (4, 9), (7, 500), (17, 9)])
def test_a_triangle_of_a_normal_vectors_expected_squares(size, n):
    rng = np.random.default_rng(size)
    factor, mean = rng.normal(size=(n, size, 2 * size + 2)), rng.normal(size=(size, n))
    precision = factor @ factor.mT
    found = run(lambda p, m: triangle_of_squares(cell_whitener(p), m), precision.T, mean)
    expected = np.linalg.inv(precision).T + mean[:, None] * mean
    np.testing.assert_allclose(found, expected[np.tril_indices(size)], atol=1e-12)


@pytest.mark.parametrize(("size", "count"), [(5, 3), (30, 3), (5, 2000), (17, 200)])
def test_cholesky_solves_at_once_singly_and_in_blocks(size, count):
    rng = np.random.default_rng(0)
    factor, vectors = rng.normal(size=(count, size, 2 * size)), rng.normal(size=(size, count))
    precision = factor @ factor.mT

    def solves(precision, vectors):
        factor = factorise(precision)
        return factor.forward(vectors), factor.backward(vectors)

    lower = np.linalg.cholesky(precision)
    found = run(solves, precision.transpose(1, 2, 0), vectors)
    for solved, matrix in zip(found, (lower, lower.mT), strict=True):
        np.testing.assert_allclose(np.einsum("rjk,kr->jr", matrix, solved), vectors, atol=1e-11)


@pytest.mark.parametrize(("n", "k"), [(5, 12), (5, 20), (4000, 12)])
def test_products_are_the_same_in_their_small_and_large_forms(n, k):
    rng = np.random.default_rng(0)
    weights, rows = rng.normal(size=(3, 4, n)), rng.normal(size=(n, k))
    sums, plain = run(lambda w, r: (outer_sums(w, r), product(w, r)), weights, rows)
    np.testing.assert_allclose(sums, np.einsum("abn,nj,nk->jkab", weights, rows, rows), atol=1e-9)
    np.testing.assert_allclose(plain, weights @ rows, atol=1e-9)


@pytest.mark.parametrize(
    ("spec", "n_varying"),
    [
        (Spec("gaussian", 3), 2),
        (Spec("gaussian", 1), 0),
        (Spec("censored gaussian", 2, split=True), 1),
        (Spec("negative_binomial", 2), 2),
        (Spec("negative_binomial", 3, split=True), 1),
        (Spec("binomial", 2, split=True), 0),
        (Spec("categorical", 2, split=True, n_levels=3), 2),
    ],
    ids=str,
)
def test_likelihood_and_its_derivatives(spec, n_varying):
    rng, design = np.random.default_rng(0), make_design([spec], n_varying=n_varying)
    states = draw_states(rng, design, PRIORS, 2, 1)
    (y,), (visits,), (effects,) = draw_values(rng, design, states), design.groups, states.effects
    local, normaliser, found = run(
        lambda *both: (evaluate(*both), log_normaliser(*both), curvature(*both)),
        *take((make_models(design, [y], PRIORS, 2).groups[0], effects), 0),
    )
    expected = summaries.log_likelihood(visits, effects, y)[0].sum(-1)
    np.testing.assert_allclose(local.log_kernel.sum(-1) + normaliser, expected.sum(-1), atol=1e-9)

    predictor, size, own = arguments(visits, effects)

    def slope(shift, step):
        shifted = predictor + np.reshape(shift, (-1, 1, 1, 1, 1))
        return reference.slope(spec.family, y, shifted, size, own, step)[:, 0] * visits.observed

    for score, columns in [(local.score, visits.basis), (local.varying_score, visits.varying)]:
        expected = np.einsum("krnj,brnj->kbrn", slope(0, 1e-4), columns)
        np.testing.assert_allclose(score, np.concatenate(expected), atol=1e-6)

    shifts = 1e-3 * np.eye(len(predictor))
    weights = np.stack([slope(-shift, 1e-3) - slope(shift, 1e-3) for shift in shifts]) / 2e-3
    for block, expected in zip(found, gram(visits, weights), strict=True):
        np.testing.assert_allclose(block, expected, atol=1e-5)


@pytest.mark.parametrize("split", [False, True])
def test_a_volatile_likelihood_and_its_gradient(split):
    spec = Spec("volatile censored gaussian", 2, split)
    rng, design = np.random.default_rng(0), make_design([spec])
    states = draw_states(rng, design, PRIORS, 2, 1)
    (y,), (visits,), (effects,) = draw_values(rng, design, states), design.groups, states.effects
    local, normaliser = run(
        lambda *both: (evaluate(*both), log_normaliser(*both)),
        *take((make_models(design, [y], PRIORS, 2).groups[0], effects), 0),
    )
    expected = summaries.log_likelihood(visits, effects, y)[0].sum(-1)
    np.testing.assert_allclose(local.log_kernel.sum(-1) + normaliser, expected.sum(-1), atol=1e-9)
    slope = reference.slope(spec.family, y, *arguments(visits, effects), 1e-5) * visits.observed
    np.testing.assert_allclose(local.score, by_effect(visits, slope)[0], atol=1e-5)


def test_a_tally_of_counts_gives_the_same_normaliser():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(1, [0.5, 0.01, 1e-5], (90, 3))
    table = pd.DataFrame(counts).add_prefix("y").assign(id=np.arange(90) // 3, time=rng.random(90))
    panel = prepare(table, id="id", time="time", families="negative_binomial")
    (group,) = pack(panel, Priors()).groups
    assert group.data.tally is not None
    shape = np.array([0.3, 2.0, 40.0])
    effects = Effects(np.zeros((2, 3, 30)), None, None, None, -np.log(shape)[None])
    terms = special.gammaln(counts + shape) - special.gammaln(shape) - special.gammaln(counts + 1)
    np.testing.assert_allclose(run(log_normaliser, group, effects), terms.sum(0), rtol=1e-9)
