"""Trajectories and importance as they would be observed, against brute-force simulation."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from tests.support.fits import _by_hand

LABELS = np.repeat([0, 1], 100)
WHO, TIME = np.repeat(np.arange(200), 3), np.tile([0.0, 1.0, 2.0], 200)
#: On the modelled scale: level + SLOPE * time + loading * factor + a deviation + noise.
SLOPE, DEVIATION, NOISE, VOLATILITY = 0.5, 0.7, 0.8, 0.4


def latent(rng, cluster, time, level, loading, tails=False, volatile=False):
    factor = rng.normal(2 * cluster - 1, 0.5, np.shape(time))
    noise = NOISE * (rng.standard_t(4, factor.shape) if tails else rng.normal(size=factor.shape))
    noise *= np.exp(VOLATILITY * factor * volatile)
    return level + SLOPE * time + loading * factor + rng.normal(0, DEVIATION, factor.shape) + noise


def true_fit(record, level, loading, tails=False, volatile=False, **options):
    """A fit of one feature, whose every draw is the truth."""
    value = record(
        latent(np.random.default_rng(0), LABELS[WHO], TIME, level, loading, tails, volatile)
    )

    def snapshots(panel):
        (feature,) = panel.schema.features
        raw = [[level - feature.center, loading], [SLOPE, 0]]
        rows = list(np.linalg.solve(feature.trend.to_user, raw) / feature.scale)
        log_sd = np.log(NOISE / feature.scale)
        return {
            "coefficients": np.array(rows + [[log_sd, VOLATILITY]] * volatile),
            "effect_variance": np.r_[(DEVIATION / feature.scale) ** 2, [1e-12] * (1 + volatile)],
            "parameters": np.array([] if volatile else [log_sd]),
        }

    options = {"families": "student_t" if tails else "gaussian", "volatility": volatile} | options
    data = pd.DataFrame({"id": WHO, "time": TIME, "y": value, "depth": 1000})
    return _by_hand(data, [LABELS] * 2, snapshots=snapshots, features=["y"], **options)


def simulated(record, *truth):
    """Clusters by times by subjects."""
    time = np.tile(np.arange(3.0)[:, None], 100_000)
    return np.stack([record(latent(np.random.default_rng(k), k, time, *truth)) for k in (0, 1)])


def score(y):
    return np.where(y <= 3.5, 3, np.where(y >= 14.5, 15, y))


@pytest.mark.parametrize("volatile", [False, True])
@pytest.mark.parametrize("tails", [False, True])
def test_a_bounded_score_has_the_mean_of_what_is_written(tails, volatile):
    fit = true_fit(score, 9, 6, tails, volatile, limits={"y": (3.5, 14.5)})
    expected = simulated(score, 9, 6, tails, volatile).mean(-1).ravel()
    np.testing.assert_allclose(fit.trajectories(times=[0, 1, 2])["mean"], expected, atol=0.02)
    unbounded = fit.trajectories(times=[2], scale="latent")["mean"]
    np.testing.assert_allclose(unbounded, [4, 16])


def test_zeros_of_a_logged_feature_count_and_are_drawn_at_its_limit():
    def assay(y):
        return np.where(y < np.log(2), 0, np.exp(y))

    fit = true_fit(assay, 1, 2, limits={"y": (2, None)}, transform="log")
    expected = np.exp(simulated(lambda y: np.maximum(y, np.log(2)), 1, 2).mean(-1)).ravel()
    np.testing.assert_allclose(fit.trajectories(times=[0, 1, 2])["mean"], expected, rtol=0.02)
    (ax,) = fit.plot.trajectories().axes
    assert ax.get_yscale() == "log"
    assert {"≤ 2", "10", "100"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert 1 < ax.get_ylim()[0] < 2


def test_a_shifted_logarithm_has_an_axis_for_its_negative_values():
    fit = true_fit(lambda y: np.exp(y) - 5, 1, 1, transform={"y": "auto"})
    (ax,) = fit.plot.trajectories().axes
    low, high = ax.get_ylim()
    assert low < -4 and ax.get_yscale() == "function"
    assert len({tick for tick in ax.get_yticks() if low < tick < high}) == 5


@pytest.mark.parametrize(
    ("record", "level", "ends"),
    [
        (np.abs, 5, (0, 5 + 1 + 500)),
        (lambda y: y, 90, (0, 100)),
        (lambda y: np.clip(y, 7, 12), 9, (7, 12)),
        (lambda y: y, 0, (-501, 501)),
    ],
    ids=["positive", "percentage", "score", "free"],
)
def test_a_line_stops_at_the_ends_that_the_data_show(record, level, ends):
    table = true_fit(record, level, 1).trajectories(times=[-1000, 1000])
    assert (table["lower"].min(), table["upper"].max()) == pytest.approx(ends)


def test_a_share_of_reads_is_not_swamped_by_its_unseen_tail():
    def reads(y):
        return np.round(1000 * np.minimum(np.exp(y), 0.6))

    fit = true_fit(reads, -3, 3, families="poisson", exposure="depth")
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(-3 + 2 * SLOPE + 3, np.hypot(1.5, DEVIATION), 200_000))
    observed, unbounded = (
        fit.trajectories(times=2, scale=s)["mean"] for s in ("observed", "latent")
    )
    assert observed[1] == pytest.approx(np.minimum(rate, 0.6).mean(), rel=0.01)
    assert unbounded[1] == pytest.approx(rate.mean(), rel=0.05)


@pytest.mark.parametrize("limit", [-20, 0, 6])
def test_importance_is_that_of_the_values_that_are_seen(limit):
    def record(y):
        return np.maximum(y, limit)

    fit = true_fit(record, 0, 3, limits={"y": (limit, None)})
    values = simulated(record, 0, 3)
    share = values.mean(-1).var(0).mean() / values.var((0, 2)).mean()
    assert fit.feature_importance["importance"].item() == pytest.approx(share, rel=0.05)
    uncensored = 9 / (9 + 1.5**2 + DEVIATION**2 + NOISE**2)
    assert fit.importance(scale="latent")["importance"].item() == pytest.approx(uncensored)


def test_an_unknown_scale_is_refused(world):
    for method in (world.fit.trajectories, world.fit.importance):
        with pytest.raises(ll.InputError, match="'observed' or 'latent'"):
            method(scale="log")
