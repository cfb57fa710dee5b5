"""The exact draw of a censored direct group's random effects, against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import lamb_long as ll
from lamb_long.data import prepare
from lamb_long.kernels.mcmc.censoring import draw_censored_effects
from lamb_long.kernels.model.arrays import in_single_precision
from lamb_long.kernels.model.cells import Position
from lamb_long.kernels.model.state import Effects
from lamb_long.kernels.numerics.noise import Noise
from lamb_long.model.packing import pack, standardised
from lamb_long.model.padding import Capacity
from tests.kernels.monte_carlo import assert_agrees, uniformity_z
from tests.kernels.running import key, run

VALUES = np.array([-1, -1, -1, 2, 2, 0.3, 1.1, np.nan, -0.4, 0.9, 1.7, 0.1])
MEANS = np.array([-3, 0, 4, 0.5, -2, 0, 3, 1, 0, 0, 0, 0, 0, 0, 0, 0.0])
OMEGA, SIGMA, COUNT = 0.8, 0.5, 20_000


def conditional_cdf(draws, mean, value, side):
    grid = np.linspace(-9, 9, 20_001)
    z = (grid - value) / SIGMA
    seen = 0 if np.isnan(value) else stats.norm.logcdf(side * z) if side else -(z**2) / 2
    density = special.softmax(seen - ((grid - mean) / OMEGA) ** 2 / 2)
    area = integrate.cumulative_trapezoid(density, initial=0)
    return np.interp(draws, grid, area / area[-1])


@pytest.mark.parametrize("small", [True, False], ids=["all in chunks", "exact values in sums"])
def test_random_effects_have_their_conditional_distribution(small):
    table = pd.DataFrame({"y": VALUES, "other": np.arange(len(VALUES)) ** 1.1})
    panel = prepare(table, id=None, time=None, automatic=False, limits={"y": (-1, 2)})
    model = pack(panel, ll.Priors(), capacity=Capacity(len(MEANS), small))
    own = np.full((1, 1), OMEGA**2), np.full((1, 1), np.log(SIGMA))
    effects = Effects(np.zeros((1, 1, len(MEANS))), np.zeros((1, 1, 1)), np.zeros((0, 1)), *own)

    def draw(model, at):
        group = in_single_precision(model).groups[-1]
        return jax.vmap(
            lambda each: draw_censored_effects(Noise(each, 1), group, at, model.present).effects[0]
        )(jax.random.split(key(0), COUNT))

    draws = run(draw, model, Position(effects, MEANS[None, None], None))[:, 0, 0]
    assert not draws[:, len(VALUES) :].any()
    values, sides, seen = VALUES.copy(), np.zeros(len(VALUES)), ~np.isnan(VALUES)
    values[seen], sides[seen], _ = standardised(panel, 0)
    assert set(sides) == {-1, 0, 1}
    scores = {
        f"subject {k}: {name}": z
        for k, cell in enumerate(zip(draws.T, MEANS, values, sides, strict=False))
        for name, z in uniformity_z(conditional_cdf(*cell)).items()
    }
    assert_agrees(scores)
