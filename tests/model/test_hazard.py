"""The hazards' likelihood and incidence, against numerical integration over time."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.kernels.model.likelihood import evaluate
from lamb_long.kernels.model.state import Effects
from lamb_long.model.hazard import FRAILTY_SD, Hazards, log_baseline, with_event
from lamb_long.model.packing import pack
from tests.support import events


@pytest.fixture(scope="module")
def panel():
    """Every other subject enters late, some end on a knot, and the first has no follow-up."""
    visits = events.simulate()[0]
    visits["years"] = np.ceil(10 * visits["years"]) / 10
    visits["came"] = pd.factorize(visits["id"])[0] % 2 * 0.6 * visits["years"]
    visits.loc[visits["id"] == "p000", "years"] = np.nan
    found = prepare(visits, **events.OPTIONS | {"event": ("years", "end", "came")})
    assert np.isin(found.fates.end[found.fates.cause > 0], found.schema.event.knots[1:-1]).any()
    return found


@pytest.fixture(scope="module")
def hazards(panel):
    rng, event = np.random.default_rng(0), panel.schema.event
    baseline = rng.uniform(0.02, 0.4, (1, 2, len(event.knots) - 1))
    loadings = rng.normal(0, [[0.5], [0.25]], (1, 2, 2, 2))
    return Hazards(event, baseline, rng.normal(0, 0.5, (1, 2, 1)), loadings)


def clock(event):
    """The standardised middle of each piece."""
    return stats.zscore(np.add(event.knots[1:], event.knots[:-1]))


def step_function(knots, levels):
    return lambda time: levels[:, sum(time > knot for knot in knots[1:-1])]


def by_quadrature(knots, levels, entry, end, cause):
    """A subject's log hazard of its event, if it had one, and each cause's cumulative hazard."""
    hazard = step_function(knots, levels)
    cumulative = integrate.quad_vec(hazard, entry, end, points=knots)[0]
    return np.log(hazard(end)[cause - 1]) if cause else 0, cumulative


def test_the_samplers_counts_have_the_likelihood_of_the_times(panel):
    rng, event, fates = np.random.default_rng(1), panel.schema.event, panel.fates
    group = with_event(pack(panel, ll.Priors()), panel).groups[-1]
    linear, steps = rng.normal(size=(2, 2, 160)), rng.normal(size=(len(event.knots) - 2, 2))
    with jax.enable_x64(True):
        local = jax.jit(evaluate)(group, Effects(linear, None, steps, None, np.empty((0, 2))))
    found = np.sum(np.asarray(local.log_kernel), 0) + np.log([1, *event.rates])[fates.cause]
    assert found[0] == 0
    for i in range(1, 160):
        level, slope = linear[:, :, i, None]
        levels = np.exp(log_baseline(event, steps) + level + slope * clock(event))
        at_end, cumulative = by_quadrature(event.knots, levels, *fates.take(i))
        assert found[i] == pytest.approx(at_end - cumulative.sum())


def test_factors_and_frailty_are_integrated_out(panel, hazards):
    rng, fates, n = np.random.default_rng(2), panel.fates.take(np.arange(1, 13)), 200_000
    assert set(fates.cause) == {0, 1, 2}
    means, covariance = rng.normal(size=(12, 2)), np.array([[0.8, 0.3], [0.3, 0.5]])
    found = hazards.log_likelihood(
        0, means, np.tile(covariance, (12, 1, 1)), panel.baseline[1:13], fates
    )
    knots, z = np.array(hazards.event.knots), clock(hazards.event)
    for i, (entry, end, cause) in enumerate(zip(*fates, strict=True)):
        effects = np.tensordot(
            rng.multivariate_normal(means[i], covariance, n), hazards.loadings[0].T, 1
        )
        level, slope = (effects + rng.normal(0, FRAILTY_SD, (n, 2, 2))).swapaxes(0, 1)[..., None]
        level += (hazards.covariate_effects[0] @ panel.baseline[1 + i])[:, None]
        rates = hazards.baseline[0] * np.exp(level + slope * z - FRAILTY_SD**2 * (1 + z**2) / 2)
        at_end = rates[:, cause - 1, (end > knots[1:-1]).sum()] if cause else 1
        density = at_end * np.exp(-rates.sum(1) @ np.diff(knots.clip(entry, end)))
        assert np.exp(found[i]) == pytest.approx(density.mean(), abs=5 * stats.sem(density))


@pytest.mark.parametrize("since", [0.0, 1.234])
def test_incidence_solves_the_forward_equations(hazards, since):
    factors, age, times = np.array([0.7, -1.2]), np.array([0.4]), np.array([1.5, 2.75, 9.0])
    level, slope = (hazards.loadings[0] @ factors).T[..., None]
    level += (hazards.covariate_effects[0] @ age)[:, None]
    relative = np.exp(level + slope * clock(hazards.event))
    hazard = step_function(hazards.event.knots, hazards.baseline[0] * relative)
    solved = integrate.solve_ivp(
        lambda t, y: (1 - y.sum()) * hazard(t),
        (since, 9),
        [0, 0],
        t_eval=times,
        rtol=1e-9,
        atol=1e-11,
    )
    np.testing.assert_allclose(hazards.incidence(0, factors, age, times, since), solved.y, 1e-5)
