"""The log likelihood by subject, against dense normals and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lamb_long as ll
from lamb_long.analysis import export
from tests.support.fits import _by_hand

az = export.import_arviz()
LABELS = np.array([0] * 12 + [1] * 7 + [2])
MEANS, CONCENTRATION = np.array([-1, 1, 3, 0]), 0.7
#: The last is a new component's: E[Δ](1 + 1/κ₀).
VARIANCES = np.array([0.25, 0.25, 0.25, 3])


def exported(data, **options):
    fit = _by_hand(data, [LABELS] * 2, **options)
    fit._draws.snapshots["concentration"] = ("snapshot", [CONCENTRATION] * 2)
    values = fit.to_arviz(log_likelihood=True).log_likelihood["value"]
    assert values.dims == ("chain", "draw", "subject")
    return fit._panel.schema.features, fit._draws.snapshots.isel(snapshot=0), values[0, 0]


def mixed(by_component, subject):
    weights = np.r_[np.bincount(np.delete(LABELS, subject), minlength=3), CONCENTRATION]
    return special.logsumexp(by_component, b=weights / weights.sum())


def test_a_cross_sectional_fit_gives_the_density_of_the_values_as_given():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"id": range(20), "a": rng.normal(500, 80, 20), "b": rng.lognormal(size=20)}
    )
    features, state, found = exported(
        data,
        time=None,
        families="gaussian",
        transform={"b": "log"},
        snapshots=lambda _: {"parameters": np.log([0.01, 0.01])},
    )
    centre, scale = np.array([(feature.center, feature.scale) for feature in features]).T
    level, loading = scale * state["coefficients"].to_numpy().T
    own = np.diag(scale**2 * (1 + 0.01**2))
    for i, (a, b) in enumerate(zip(data["a"], data["b"], strict=True)):
        densities = [
            stats.multivariate_normal.logpdf(
                [a, np.log(b)], centre + level + loading * m, own + v * np.outer(loading, loading)
            )
            for m, v in zip(MEANS, VARIANCES, strict=True)
        ]
        assert found[i] == pytest.approx(mixed(densities, i) - np.log(b), abs=1e-6)


def test_other_families_match_integration_on_a_grid():
    """Given the one factor, each feature's two random effects are integrated on their own."""
    rng, time = np.random.default_rng(1), np.arange(3.0)
    data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": np.tile(time, 20)}).assign(
        t=10 * rng.standard_t(4, 60).clip(-1), count=rng.poisson(2, 60)
    )
    features, state, found = exported(
        data,
        families={"t": "student_t", "count": "poisson"},
        limits={"t": (-10, None)},
        snapshots=lambda _: {
            "parameters": np.log([0.7]),
            "effect_variance": np.full(4, 0.25),
            "coefficients": np.array([[0, 0.5], [0.1, 0.2], [0, -0.4], [0, 0.1]]),
        },
    )
    factor, (z, weights) = np.linspace(-8, 8, 81), np.polynomial.hermite_e.hermegauss(20)
    deviations = 0.5 * np.stack(np.meshgrid(z, z), -1).reshape(-1, 2)
    weights = np.outer(weights, weights).ravel() / weights.sum() ** 2
    priors = stats.norm.pdf(factor[:, None], MEANS, VARIANCES**0.5) * (factor[1] - factor[0])
    expected = []
    for i, visits in data.groupby("id"):
        given = np.ones(len(factor))
        for feature, rows in zip(
            features, state["coefficients"].values.reshape(2, 2, 2), strict=True
        ):
            effects = rows[:, 0] + factor[:, None, None] * rows[:, 1] + deviations
            x = feature.center + feature.scale * effects @ feature.trend.basis(time).T
            y, sd = visits[feature.name].to_numpy(), 0.7 * feature.scale
            if feature.name == "count":
                chances = stats.poisson.pmf(y, np.exp(x))
            else:
                chances = stats.t.pdf(y, 4, x, sd)
                chances[..., y <= -10] = stats.t.cdf(-10, 4, x[..., y <= -10], sd)
            given *= chances.prod(-1) @ weights
        expected.append(mixed(np.log(given @ priors), i))
    np.testing.assert_allclose(found, expected, atol=0.1)
    assert abs(np.mean(found - np.array(expected))) < 0.03


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_short_chains_run_on_and_arviz_compares_the_fits(gaussian_fit, monkeypatch):
    monkeypatch.setattr(export, "LEAST_STATES", 60)
    data = gaussian_fit.to_arviz(log_likelihood=True)
    values = data.log_likelihood["value"]
    assert gaussian_fit._draws.snapshots.sizes["snapshot"] == 8
    assert values.shape == (2, 30, 90) and data.posterior.sizes["draw"] == 30
    assert len(np.unique(values[..., 0])) == 60
    assert values["subject"].values.tolist() == gaussian_fit.labels.index.tolist()
    worse = data.copy()
    worse.log_likelihood["value"] = values - np.linspace(0, 1, 90)
    assert az.compare({"worse": worse, "fit": data}).index.tolist() == ["fit", "worse"]


def test_an_unknown_unit_is_refused(world):
    with pytest.raises(ll.InputError, match="'subject' or 'measurement'"):
        world.fit.to_arviz(log_likelihood="visit")
