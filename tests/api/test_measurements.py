"""A fit to skewed, censored and volatile features, in the user's units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll

pytestmark = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
LIMIT, NOISE, DOSE = 2.0, 0.3, 0.2
#: By cluster: crp's geometric mean, and the typical sd of tremor.
CRP, TREMOR = np.array([3.0, 60.0]), np.array([10.0, 50.0])


def simulate(seed):
    rng, cluster = np.random.default_rng(seed), np.repeat([0, 1], [48, 32])
    who = np.repeat(np.arange(80), 8)
    dose = rng.normal(size=640)
    level = rng.normal(np.log(CRP[cluster]), 0.4)[who]
    crp = np.exp(rng.normal(level + DOSE * (dose - dose.mean()), NOISE))
    sd = (TREMOR[cluster] * rng.lognormal(0, 0.15, 80))[who]
    visits = pd.DataFrame({"id": who, "day": np.tile(np.arange(8), 80), "dose": dose}).assign(
        crp=np.where(crp < LIMIT, f"<{LIMIT}", crp.astype(str)),
        tremor=rng.normal(rng.normal(500, 15, 80)[who], sd),
    )
    return visits, cluster + 1


VISITS, TRUTH = simulate(0)


@pytest.fixture(scope="module")
def fit():
    options = dict(num_chains=2, num_warmup=300, num_samples=500, keep_random_effects=True)
    return ll.fit(VISITS, id="id", time="day", covariates=["dose"], progress=False, **options)


def test_the_choices_are_made_and_told(fit, tmp_path):
    features = fit.summary().features
    assert features.loc["crp", ["transform", "censored", "volatility"]].tolist() == [
        "log",
        "≤ 2",
        "",
    ]
    assert features.loc["tremor", ["transform", "volatility"]].tolist() == ["", "by subject"]
    assert fit.labels.tolist() == TRUTH.tolist()
    fit.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    for sentence in (
        "analysed crp on the log scale",
        "Values of crp at or",
        "For tremor, a subject",
    ):
        assert sentence in page


def test_parameters_are_recovered_in_spite_of_the_limit(fit):
    effect = fit.fixed_effects().loc["crp", "dose"]
    assert effect["scale"] == "log"
    assert effect["mean"] == pytest.approx(DOSE, abs=effect["upper"] - effect["lower"])
    sd = fit.to_arviz().posterior["residual_sd"]
    for name, truth in {"crp": NOISE, "tremor": np.exp(np.log(TREMOR) @ [0.6, 0.4])}.items():
        draws = sd.sel(residual_sd_of=name)
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.2 * truth
    means = fit.trajectories("crp", times=[3.5])["mean"]
    np.testing.assert_allclose(means, CRP, rtol=3.5 * 0.4 / np.sqrt(32))
    assert fit.plot.trajectories("crp").axes[0].get_yscale() == "log"


def test_volatility_is_what_tremor_adds_to_the_clusters(fit):
    table = fit.feature_importance
    np.testing.assert_allclose(
        table[["level", "trend", "volatility"]].sum(axis=1), table["importance"]
    )
    assert table.loc["tremor", "volatility_lower"] > 5 * table.loc["tremor", "level"]
    assert table.loc["crp", "volatility"] == 0
    assert "tremor: volatility" in fit.loadings.index


def test_a_saved_fit_places_new_subjects_by_either_feature(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, (new, truth) = ll.load(tmp_path / "fit.nc"), simulate(1)
    for without in ("crp", "tremor"):
        placed = loaded.predict(new.drop(columns=without)).idxmax(axis=1)
        assert (placed == truth).mean() > 0.95
    assert loaded.extend(25, progress=False).labels.equals(fit.labels)


def test_the_log_likelihood_is_that_of_the_recorded_values(fit):
    data = fit.to_arviz(log_likelihood=True)
    pointwise = data.log_likelihood["value"]
    total = data.posterior["total_log_likelihood"]
    np.testing.assert_allclose(pointwise.sum("measurement"), total, rtol=1e-5)

    crp, last = fit._panel.schema.features[0], data.posterior.isel(chain=0, draw=-1)
    effects = fit._draws.subject_draws["random_effects"][0, -1, :, :2].to_numpy()
    trend = (effects[VISITS["id"]] * crp.trend.basis(VISITS["day"])).sum(1)
    dose = float(last["fixed_effect"].sel(coefficient="crp: dose"))
    median = np.exp(
        crp.center + crp.scale * trend + dose * (VISITS["dose"] - VISITS["dose"].mean())
    )
    law = stats.lognorm(float(last["residual_sd"].sel(residual_sd_of="crp")), scale=median)
    value = pd.to_numeric(VISITS["crp"], errors="coerce")
    expected = np.where(value.isna(), law.logcdf(LIMIT), law.logpdf(value))
    np.testing.assert_allclose(pointwise[0, -1, :640], expected, atol=1e-4)


def test_replicates_pile_up_and_spread_as_the_data_do(fit):
    data = fit.to_arviz(posterior_predictive=True)
    for name, statistic in (
        ("crp", lambda y: (y == LIMIT).mean(-1)),
        ("tremor", lambda y: y.std(-1)),
    ):
        replicated = statistic(data.posterior_predictive[name].to_numpy())
        observed = statistic(data.observed_data[name].to_numpy())
        assert abs(observed - replicated.mean()) < 4 * replicated.std() < observed
