"""The fits by which a feature's scale is chosen."""

import numpy as np
import pytest
from scipy import stats

from lamb_long.data.features.transforms import Skewed, _censored_fits, by_shape
from lamb_long.data.panel.scales import Transform


def test_a_censored_normal_has_the_maximum_that_scipy_finds_on_each_scale():
    rng = np.random.default_rng(0)
    amount, floor = 50 * rng.lognormal(0, 0.6, 300), rng.choice([25.0, 30.0, 40.0], 300)
    side = (amount > 120).astype(np.int8) - (amount < floor)
    value, bounds = amount[side == 0], np.where(side > 0, 120, floor)[side != 0]
    side, transforms = side[side != 0], [Transform(), Transform.log_of(value), Transform("sqrt")]
    for t, found in zip(transforms, _censored_fits(value, bounds, side, transforms), strict=True):
        below, above = t(bounds[side < 0]), t(bounds[side > 0])
        best = stats.norm(*stats.norm.fit(stats.CensoredData(t(value), left=below, right=above)))
        fit = best.logpdf(t(value)).sum() + best.logcdf(below).sum() + best.logsf(above).sum()
        assert found == pytest.approx(fit + len(value) * (1 + np.log(2 * np.pi)) / 2, abs=1e-4)


def test_features_that_are_judged_together_get_the_scales_that_they_would_alone():
    rng, features = np.random.default_rng(0), {}
    for index in range(90):  # More of each length than one batch holds.
        normal = rng.normal(size=rng.choice([199, 200]))
        value = [np.exp(normal), normal + 4, (normal + 4) ** 2][index % 3]
        offered = [Transform(), Transform.log_of(value), Transform("sqrt")][: 2 + (index % 5 > 0)]
        features[3 * index] = Skewed(value, np.zeros(0), np.zeros(0, int), offered)
    together = by_shape(features)
    assert together == {index: by_shape({0: each})[0] for index, each in features.items()}
    assert {together[9 * k].kind for k in range(30)} == {"log"}
    assert {together[9 * k + 3].kind for k in range(30)} == {"none"}
