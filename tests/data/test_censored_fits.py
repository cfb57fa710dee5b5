"""The likelihood of a censored normal, which helps to choose a feature's scale."""

import numpy as np
import pytest
from scipy import stats

from lamb_long.data.features.transforms import _censored_fits
from lamb_long.data.panel.scales import Transform


def test_it_is_the_maximum_that_scipy_finds_on_each_scale():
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
