"""The variational kernels against dense normal calculations, SciPy and numerical integration."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from lamb_long.inference.variational.moves import moments_of
from lamb_long.kernels.mcmc.coefficients import as_vectors
from lamb_long.kernels.model.arrays import in_single_precision
from lamb_long.kernels.variational import expectations, mixture, step
from lamb_long.kernels.variational.local import TOLERANCE, expect
from lamb_long.kernels.variational.shrinkage import shrink
from lamb_long.kernels.variational.state import Approximation, Belief, CellBelief
from lamb_long.model.packing import pack_priors
from lamb_long.runtime.compiled import trace
from tests.kernels import dense, reference, summaries
from tests.kernels.design import Spec, arguments, by_effect, make_design, make_models, take
from tests.kernels.generative import PRIORS, draw_states, draw_values
from tests.kernels.running import compiled, run

D, N = 2, 12
HYPER = pack_priors(PRIORS, D)


def study(specs, seed=0):
    rng, design = np.random.default_rng(seed), make_design(specs, N)
    states = draw_states(rng, design, PRIORS, D, 1)
    values = draw_values(rng, design, states)
    return design, states, values, take(make_models(design, values, PRIORS, D), 0)


def around(design, state, doubt):
    """An approximation with three components and an empty slot, and these coefficients' sds."""
    rng, beliefs = np.random.default_rng(1), []
    for visits, effects in zip(design.groups, state.effects, strict=True):
        free = np.dstack([np.ones((*effects.effect_variance.shape, 1)), visits.baseline_mask])
        with jax.enable_x64(True):
            free = np.asarray(
                as_vectors(
                    np.pad(free, ((0, 0), (0, 0), (0, D)), constant_values=1), visits.varying_mask
                )
            )
        root = doubt * free.T[..., None] * rng.normal(size=(*free.T.shape, len(free)))
        scales = np.zeros((len(effects.effect_variance) + len(effects.parameters),) * 2 + (2,))
        covariance = (root @ root.mT).T
        beliefs.append(
            Belief(effects._replace(random_effects=None), covariance, 0 * covariance, scales)
        )
    moments = moments_of(np.c_[np.ones(N), design.baseline, state.factors], np.arange(N) % 3, 4)
    return Approximation(
        tuple(beliefs), moments, np.array(0.8), np.array([2.0, 3.0]), np.array(0.0)
    )


@pytest.fixture(scope="module")
def gaussian():
    design, states, values, model = study([Spec("gaussian", 2), Spec("gaussian", 1)])

    @compiled
    def one_step(approximation):
        parts = mixture.components_of(HYPER, approximation)
        sums, _, subjects = expect(model, (None, None), approximation, parts, 1)
        return sums, subjects, step.update(model, approximation, sums, float(N), 0.5)

    return design, take(states, 0), take(values, 0), one_step


def test_gaussian_subjects_are_integrated_out_exactly(gaussian):
    design, state, values, one_step = gaussian
    sums, subjects, outcome = one_step(around(design, state, doubt=0))
    parts, logits, moments = outcome.components, np.zeros((3, N)), np.zeros((3, N, 5, 5))
    for slot, subject in np.ndindex(3, N):
        residuals, loads, noise = dense.subject_model(design, state.effects, values, subject)
        mean, covariance = parts.means[slot], np.linalg.inv(parts.precisions[slot])
        marginal = noise + loads @ covariance @ loads.T
        logits[slot, subject] = parts.heights[slot] + np.linalg.slogdet(covariance)[1] / 2
        logits[slot, subject] += stats.multivariate_normal(loads @ mean, marginal).logpdf(residuals)
        gain = np.linalg.solve(marginal, loads @ covariance).T
        expected = np.r_[1, design.baseline[subject], mean + gain @ (residuals - loads @ mean)]
        moments[slot, subject] = np.outer(expected, expected)
        moments[slot, subject, 3:, 3:] += covariance - gain @ loads @ covariance
    probability = special.softmax(logits, 0)
    assert sums.evidence == pytest.approx(special.logsumexp(logits, 0).sum(), abs=1e-8)
    np.testing.assert_allclose(
        subjects.probability, np.r_[probability, np.zeros((1, N))], atol=1e-10
    )
    np.testing.assert_allclose(
        sums.moments[:3], np.einsum("hn,hnab->hab", probability, moments), atol=1e-9
    )


def test_the_forms_for_a_cpu_and_a_gpu_agree_with_empty_slots_among_the_others():
    design, states, _, model = study([Spec("gaussian", 2)])
    plain = around(design, take(states, 0), doubt=0.1)

    def sums(approximation):
        return expect(model, (None,), approximation, mixture.components_of(HYPER, approximation), 1)

    def found(platform, order):
        approximation = plain._replace(moments=plain.moments[order])
        with jax.enable_x64(True):
            kernel = trace(sums, (approximation,), platform).lower().compile()
            total, _, subjects = jax.device_get(kernel(approximation))
        back = np.argsort(order)
        return total.groups, total.evidence, total.moments[back], subjects.probability[back]

    expected = found("cpu", [0, 1, 2, 3])
    for platform in ("cpu", "gpu"):
        jax.tree.map(
            partial(np.testing.assert_allclose, atol=1e-9), found(platform, [2, 3, 0, 1]), expected
        )


def nudged(approximation, group, field, index, size):
    beliefs = list(approximation.beliefs)
    values = getattr(beliefs[group].effects, field).copy()
    values[index] = (
        values[index] * np.exp(size) if field == "effect_variance" else values[index] + size
    )
    beliefs[group] = beliefs[group]._replace(
        effects=beliefs[group].effects._replace(**{field: values})
    )
    return approximation._replace(beliefs=tuple(beliefs))


def test_the_sums_are_the_derivatives_of_the_evidence(gaussian):
    design, state, _, one_step = gaussian
    at = around(design, state, doubt=0.1)
    sums = one_step(at)[0].groups[0]
    found = {
        "coefficients": sums.gradient[:10].reshape(2, 5, 2).swapaxes(1, 2),
        "varying_effects": sums.gradient[10:],
        "effect_variance": sums.scale_gradient[:2],
        "parameters": sums.scale_gradient[2:],
    }
    for field, gradient in found.items():
        for index in np.ndindex(gradient.shape):
            above, below = (
                one_step(nudged(at, 0, field, index, h))[0].evidence for h in (1e-5, -1e-5)
            )
            assert gradient[index] == pytest.approx((above - below) / 2e-5, abs=1e-6), (
                field,
                index,
            )


def test_steps_raise_the_bound_to_a_maximum(gaussian):
    design, state, _, one_step = gaussian
    at, bounds, used = one_step(around(design, state, doubt=0.1))[2].approximation, [], []
    for _ in range(150):
        outcome = one_step(at)[2]
        bounds.append(outcome.bound)
        used.append(np.count_nonzero(at.moments[:, 0, 0]))
        at = outcome.approximation
    # Emptying a slot changes the family of approximations, so the bound may jump there.
    assert np.diff(bounds)[np.diff(used) == 0].min() > -1e-3
    assert bounds[-1] > bounds[0] + 5
    top, fields = one_step(at)[2].bound, ("coefficients", "effect_variance", "parameters")
    others = [nudged(at, 1, "coefficients", (0, 1, -1), h) for h in (0.1, -0.1)]
    for size in (0.1, -0.1):
        others += [
            nudged(at, 0, field, (0, 0, 0)[: 2 + (field == fields[0])], size) for field in fields
        ]
        others += [
            at._replace(**{name: getattr(at, name) * (1 + size)})
            for name in ("moments", "concentration", "shrinkage_rate")
        ]
    assert max(one_step(other)[2].bound for other in others) < top


def test_a_component_against_its_predictive_densities_and_wishart_draws():
    rng = np.random.default_rng(0)
    points = rng.normal([1, -2], [0.5, 2], (7, D))
    moments = moments_of(np.c_[np.ones(7), points], np.zeros(7), 1)
    found = take(run(lambda m: mixture.components(HYPER, m, 0.8, D), moments), 0)
    strength, df = float(HYPER.cluster_mean_precision), float(HYPER.cluster_df)
    mean, scatter, evidence = np.full(D, HYPER.cluster_mean), HYPER.cluster_scale * np.eye(D), 0
    for seated, point in enumerate(points):
        shape = scatter * (strength + 1) / (strength * (df - D + 1))
        evidence += stats.multivariate_t(mean, shape, df - D + 1).logpdf(point) + np.log(
            seated or 0.8
        )
        scatter = scatter + strength / (strength + 1) * np.outer(point - mean, point - mean)
        mean, strength, df = (strength * mean + point) / (strength + 1), strength + 1, df + 1
    assert found.evidence == pytest.approx(evidence + 7 * D * np.log(2 * np.pi) / 2)
    np.testing.assert_allclose(found.means, mean)
    np.testing.assert_allclose(found.precisions, df * np.linalg.inv(scatter))
    precisions = stats.wishart(df, np.linalg.inv(scatter)).rvs(40_000, random_state=rng)
    squares = rng.chisquare(D, 40_000) / strength
    heights = np.log(rng.gamma(7, size=40_000)) + (np.linalg.slogdet(precisions)[1] - squares) / 2
    assert found.heights == pytest.approx(heights.mean(), abs=4 * stats.sem(heights))


@pytest.mark.parametrize("a", [0.1, 0.5, 2.5])
def test_the_shrinkage_prior_against_numerical_integration(a):
    sizes, rate = np.array([1e-3, 0.05, 0.7, 6.0]), 3.0
    hyper = pack_priors(type(PRIORS)(shrinkage=a, shrinkage_rate=(9.0, 3.5)), 1)
    found = run(lambda s, b: shrink(s, b, hyper), sizes[:, None] ** 2, np.array([rate]))
    t = np.exp(np.linspace(-16, 6, 4000))[:, None]
    joint = t * stats.laplace(0, t).pdf(sizes) * stats.gamma(a, scale=1 / rate).pdf(t)
    density, scale, inverse = (
        integrate.trapezoid(joint * t**k, np.log(t), axis=0) for k in (0, 1, -1)
    )
    assert found.bound == pytest.approx(
        np.log(density).sum() + 9 * np.log(rate) - 3.5 * rate, abs=1e-4
    )
    np.testing.assert_allclose(found.sd[:, 0] ** -2, inverse / density / sizes, rtol=1e-4)
    assert found.rate[0] == pytest.approx((9 + 4 * a) / (3.5 + (scale / density).sum()), rel=1e-4)


@pytest.mark.parametrize(
    "spec",
    [
        Spec("student_t", 2, split=True),
        Spec("censored gaussian", 2),
        Spec("volatile censored student_t", 2),
        Spec("volatile gaussian", 1, split=True),
        Spec("binomial", 2),
        Spec("poisson", 3),
        Spec("negative_binomial", 2, split=True),
        Spec("ordinal", 2, n_levels=4),
        Spec("categorical", 2, n_levels=4),
    ],
    ids=str,
)
def test_expectations_against_monte_carlo(spec):
    """Each is tested on what the doubt about the random effects adds to it."""
    design, states, (y,), model = study([spec])
    (visits,), (effects,), count = design.groups, states.effects, 4000
    rng, (_, q, *cells) = np.random.default_rng(2), effects.random_effects.shape
    root = 0.1 / np.sqrt(q) * rng.normal(size=(q, q, *cells))
    if spec.volatile:
        root[-1, :-1] = root[:-1, -1] = 0
    cell = CellBelief(effects.random_effects[0], np.einsum("jkrn,lkrn->jlrn", root, root))
    (local, bend), (normaliser, scores) = run(
        lambda g, e, c: (
            expectations.quadratic(g, e, c.covariance),
            expectations.family_scores(g, e, c),
        ),
        model.groups[0],
        take(effects, 0),
        cell,
    )
    noise = rng.normal(size=(count // 2, q, *cells))
    offsets = np.einsum("jkrn,mkrn->mjrn", root, np.r_[0 * noise[:1], noise, -noise])
    drawn = jax.tree.map(lambda leaf: np.repeat(leaf, len(offsets), 0), effects)
    drawn = drawn._replace(random_effects=drawn.random_effects + offsets)

    def check(found, values):
        pairs = (values[1 : 1 + count // 2] + values[1 + count // 2 :]) / 2
        error, added = found - pairs.mean(0), pairs.mean(0) - values[0]
        allowed = 0.1 * np.linalg.norm(added) + 3 * np.linalg.norm(stats.sem(pairs)) + 1e-7
        assert np.linalg.norm(error) < allowed

    def by_cell(effects):
        return summaries.log_likelihood(visits, effects, y).sum(-1)

    spread = np.einsum("jkrn,jkrn", bend.effects, cell.covariance)
    check(normaliser + local.log_kernel.sum() - spread / 2, by_cell(drawn).sum((1, 2)))
    slopes = by_effect(
        visits, reference.slope(spec.family, y, *arguments(visits, drawn)) * visits.observed
    )
    check(local.score, slopes)
    for row, score in enumerate(scores):
        shift = 1e-4 * np.eye(len(scores))[row][:, None]
        above, below = (
            by_cell(drawn._replace(parameters=drawn.parameters + h)) for h in (shift, -shift)
        )
        check(score, (above - below) / 2e-4)
    if not spec.kernel.continuous:  # The others' curvature has a floor.
        centred = (slopes - slopes[0])[1:]
        pulls = -np.einsum("mjrn,mkrn->jkrn", centred, offsets[1:])
        sampled = np.einsum("mjrn,mkrn->jkrn", offsets[1:], offsets[1:])
        expected = np.einsum("jlrn,lkrn->jkrn", bend.effects, sampled)
        assert np.linalg.norm(pulls - expected) < 0.01 * np.linalg.norm(expected)


def test_a_fresh_start_ends_near_where_further_rounds_lead():
    design, states, _, model = study([Spec("volatile gaussian", 2), Spec("censored gaussian", 1)])
    at = around(design, take(states, 0), doubt=0.1)

    @compiled
    def visit(cells, rounds):
        parts = mixture.components_of(HYPER, at)
        return expect(in_single_precision(model), cells, at, parts, rounds)[:2]

    shapes = (effects.random_effects[0].shape for effects in states.effects)
    blank = tuple(CellBelief(np.zeros(shape), np.zeros((shape[0], *shape))) for shape in shapes)
    with jax.enable_x64(True):
        model = jax.device_put(model)
    first = last = visit(blank, np.array(50))
    for _ in range(500):
        before, last = last, visit(last[1], np.array(1))
    assert last[0].evidence == pytest.approx(before[0].evidence, abs=1e-3)
    # A lone far value can be put down to the trend or to σ, and such a cell may change its mode.
    for fresh, settled in zip(first[1], last[1], strict=True):
        assert np.median(np.abs(fresh.mean - settled.mean)) < 5 * TOLERANCE
