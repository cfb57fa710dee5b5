"""The export, on whichever ArviZ is installed."""

import numpy as np
import pytest
import xarray as xr

import lamb_long as ll
from lamb_long.analysis.export import import_arviz
from lamb_long.runtime import machine

az = import_arviz()
# ArviZ divides by zero for a constant, and 0.23 calls matplotlib in a deprecated way.
pytestmark = pytest.mark.filterwarnings(
    "ignore:invalid value encountered:RuntimeWarning:arviz",
    "ignore::matplotlib.MatplotlibDeprecationWarning:arviz",
)


# The clusters are so clear that a chain's largest share may never change.
@pytest.mark.filterwarnings("ignore:Your data appears to have a single value")
def test_summary_and_traces_take_the_export(study):
    data = study.fit.to_arviz()
    table = az.summary(data, round_to="none")
    assert table.loc["residual_sd[shifted]", "mean"] == pytest.approx(10, rel=0.12)
    assert table.loc["fixed_effect[aged: age]", "mean"] == pytest.approx(0.2, abs=0.05)
    az.plot_trace(data)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
def test_a_constant_number_of_clusters(null_fit):
    posterior = null_fit._draws.posterior
    constant = {k: xr.ones_like(posterior[k]) for k in ("n_clusters", "largest_cluster_share")}
    draws = null_fit._draws._replace(posterior=posterior.assign(constant))
    data = ll.Fit(null_fit._panel, null_fit._settings, draws).to_arviz()
    assert az.summary(data, round_to="none").loc["n_clusters", "mean"] == 1
    az.plot_trace(data)


def test_what_does_not_fit_in_a_plot_is_named_and_offered(by_hand):
    fit = by_hand([[0] * 10] * 2, list("abcdefghij"))  # 5 scalars, 20 means and 20 spreads
    compact, full = (fit.to_arviz(full=full).posterior for full in (False, True))
    assert sum(variable[0, 0].size for variable in compact.data_vars.values()) <= 40
    assert set(full.data_vars) - set(compact.data_vars) == {"effect_sd"}
    assert "effect_sd" in compact.attrs["omitted"]


def test_the_export_is_a_copy(study):
    study.fit.to_arviz().posterior["n_clusters"][:] = 99
    assert 99 not in study.fit.n_clusters_posterior


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_log_likelihood_adds_up_to_the_samplers_total(study):
    data = study.fit.to_arviz(log_likelihood=True)
    total = data.log_likelihood["value"].sum("measurement")
    np.testing.assert_allclose(total, data.posterior["total_log_likelihood"], rtol=1e-6)
    assert az.loo(data).n_data_points == 360 * 5


def test_log_likelihood_matches_scipy_in_every_family(world):
    values = world.fit.to_arviz(log_likelihood=True).log_likelihood["value"][0, -1]
    for family, expected in world.densities.items():
        own = values[values["feature"] == family]
        np.testing.assert_array_equal(own["subject"], world.data["id"])
        np.testing.assert_allclose(own, expected, atol=1e-9, err_msg=family)


def test_log_likelihood_says_what_it_needs(by_hand):
    with pytest.raises(ll.InputError, match="keep_random_effects=True"):
        by_hand([[0] * 10]).to_arviz(log_likelihood="measurement")


def test_replicates_of_the_true_model_resemble_the_data(world):
    data = world.fit.to_arviz(posterior_predictive=True)
    second, dose = np.repeat(world.labels == 2, 3), world.data["dose"].to_numpy()
    statistics = {
        "mean": lambda y: y.mean(-1),
        "spread": lambda y: np.abs(y - y.mean(-1, keepdims=True)).mean(-1),
        "second cluster": lambda y: y[..., second].mean(-1),
        "last visit": lambda y: y[..., 2::3].mean(-1),
        "dose": lambda y: y @ dose,
    }
    for family in world.densities:
        observed = data.observed_data[family].to_numpy()
        np.testing.assert_array_equal(observed, world.data[family])
        for name, statistic in statistics.items():
            replicated = statistic(data.posterior_predictive[family].to_numpy()[0])
            z = (statistic(observed) - replicated.mean()) / replicated.std()
            assert abs(z) < 4.5, (family, name)


@pytest.mark.filterwarnings("ignore:num_samples is larger")  # ArviZ would plot more draws
def test_sampled_replicates_keep_the_covariates_and_plot(study):
    data = study.fit.to_arviz(posterior_predictive=True)
    replicates = data.posterior_predictive["aged"].mean(["chain", "draw"])
    assert np.polyfit(study.visits["age"], replicates, 1)[0] == pytest.approx(0.2, abs=0.05)
    (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(data, var_names=["aged"])


def test_feature_names_that_netcdf_cannot_hold(by_hand, tmp_path):
    data = by_hand([[0] * 10] * 2, ["mg/dl", "mg_dl", "draw"]).to_arviz(posterior_predictive=True)
    assert list(data.observed_data.data_vars) == ["mg_dl", "mg_dl_", "draw_"]
    data.to_netcdf(str(tmp_path / "a.nc"))


@pytest.mark.parametrize("option", ["log_likelihood", "posterior_predictive"])
def test_large_arrays_are_refused_first(world, monkeypatch, option):
    monkeypatch.setattr(machine, "free_memory", lambda: 10**6)
    with pytest.raises(ll.InputError, match="GiB of memory"):
        world.fit.to_arviz(**{option: True})
