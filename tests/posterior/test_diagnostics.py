"""Diagnostics on draws whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from lamb_long.analysis.export import import_arviz
from lamb_long.api import with_defaults
from lamb_long.options import Settings
from lamb_long.posterior.diagnostics import unsettled
from lamb_long.posterior.draws import SAMPLE, Draws
from lamb_long.posterior.fitted import Posterior
from lamb_long.posterior.methods.sampler import SamplerRecord
from lamb_long.stats.convergence import geweke, r_hat_and_ess

SHAPE = (4, 500)
SETTINGS = Settings.parse(with_defaults(dict(data=None, id=None, time=None)).settings)


def diagnose(draws, until="all", **changes):
    settings = replace(SETTINGS, calibrate=False, until=until, **changes)
    return Posterior(None, settings, draws).diagnostics


def autoregressive(correlation, shape):
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 500))
    return np.sqrt(1 - correlation**2) * lfilter([1], [1, -correlation], noise)[..., 500:]


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_geweke_is_about_standard_normal_on_stationary_chains(correlation):
    z = geweke(autoregressive(correlation, (2000, 2000)))
    assert abs(z.mean()) < 0.1
    assert 0.85 < z.std() < 1.1


def test_geweke_measures_an_early_shift_in_standard_errors():
    z = geweke(autoregressive(0, (500, 10_000)) + 0.2 * (np.arange(10_000) < 1000))
    assert z.mean() == pytest.approx(0.2 / np.sqrt(1 / 1000 + 1 / 5000), rel=0.1)


@pytest.mark.parametrize("shape", [(4, 500), (2, 21), (1, 64)])
def test_r_hat_and_ess_are_those_of_arviz(shape):
    plain = [autoregressive(correlation, shape) for correlation in (-0.7, 0, 0.5, 0.9, 0.999)]
    chain = np.arange(shape[0])[:, None]
    chains = np.array([*plain, plain[2].round(), plain[1] * (1 + chain), plain[3] + chain])
    data, az = xr.Dataset({"x": (("quantity", *SAMPLE), chains)}), import_arviz()
    data = data.transpose(*SAMPLE, "quantity")
    r_hat, ess = r_hat_and_ess(chains)
    np.testing.assert_allclose(ess, az.ess(data)["x"], rtol=1e-9)
    np.testing.assert_allclose(r_hat, az.rhat(data)["x"] if shape[0] > 1 else np.nan, rtol=1e-9)


def draws(values=None, *, n_clusters=2, labels=None, acceptance=0.6, n_components=None):
    values = autoregressive(0, SHAPE) if values is None else values
    shape, halves = values.shape, np.arange(20, dtype=np.uint8) // 10
    unchecked = ((*SAMPLE, "effect"), np.zeros((*shape, 1)))
    posterior = {
        "concentration": (SAMPLE, values),
        "n_clusters": (SAMPLE, np.broadcast_to(n_clusters, shape)),
        "n_components": (SAMPLE, np.broadcast_to(n_components or n_clusters, shape)),
        "effect_mean": unchecked,
        "effect_sd": unchecked,
    }
    rates = {"acceptance_random_effects": acceptance, "acceptance_split_merge": 0.0}
    stats = {name: (SAMPLE, np.full(shape, rate)) for name, rate in rates.items()}
    labels = np.broadcast_to(halves if labels is None else labels, (*shape, 20))
    subjects = {"labels": ((*SAMPLE, "subject"), labels)}
    if n_components:
        subjects["cluster"] = ((*SAMPLE, "slot"), np.broadcast_to(np.arange(20), (*shape, 20)))
    return Draws(*map(xr.Dataset, (posterior, stats, subjects, {})), SamplerRecord(()))


def test_sound_chains_have_no_problem():
    found = diagnose(draws())
    assert found.problems == ()
    assert found.chain_agreement == 1
    assert found.table.loc["concentration", "ess"] == pytest.approx(2000, rel=0.2)
    assert found.table.loc["n_clusters"].isna().all()
    assert found.acceptance["random_effects"] == pytest.approx(0.6)


def test_one_chain_has_no_agreement_to_report():
    found = diagnose(draws(autoregressive(0, (1, 500))))
    assert found.problems == ()
    assert np.isnan(found.chain_agreement)


FAULTS = {
    "R-hat is above": draws(autoregressive(0, SHAPE) + np.arange(4)[:, None]),
    "concentration has only": draws(autoregressive(0.98, SHAPE)),
    "drift from early to late": draws(autoregressive(0, SHAPE) + (np.arange(500) < 50)),
    "too few to judge": draws(autoregressive(0, (4, 10))),
    "chains disagree": draws(labels=np.arange(20) // np.array([10, 10, 10, 7])[:, None, None]),
    "Only 2% of proposals for the random effects": draws(acceptance=0.02),
    "cap of 20 clusters was reached in 0.2%": draws(n_clusters=2 + 18 * (np.arange(500) == 300)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_each_fault_gets_its_own_warning(words):
    (problem,) = diagnose(FAULTS[words]).problems
    assert words in problem


def test_a_full_mixture_matters_only_if_clusters_are_short_of_components():
    assert diagnose(draws(n_components=20)).problems == ()
    assert "cap of 20" in diagnose(draws(n_components=20, n_clusters=11)).problems[0]


def sometimes_split(shares):
    """Chains in which a valley parts the same two halves, in these shares of the draws."""
    split = np.random.default_rng(0).permuted(np.arange(500) < 500 * np.c_[shares], axis=1)
    labels = (split[..., None] * (np.arange(20) // 10)).astype(np.uint8)
    return draws(n_clusters=1 + split, labels=labels, n_components=5)


def test_chains_either_side_of_a_half_agree_but_go_on():
    close, clear = sometimes_split([0.49, 0.53, 0.52, 0.5]), sometimes_split([0.7] * 4)
    assert diagnose(close).problems == ()
    assert unsettled(diagnose(close)) == ("the number of clusters is a close call",)
    assert unsettled(diagnose(clear)) == ()


def test_a_chain_that_never_splits_disagrees_with_those_that_do():
    found = diagnose(sometimes_split([0, 1, 1, 1]))
    assert found.chain_agreement == 0
    assert found.table.loc["n_clusters", "r_hat"] > 2


@pytest.mark.parametrize("words", ["R-hat is above", "concentration has only"])
def test_by_default_an_unmixed_quantity_is_listed_and_is_no_problem(words):
    found = diagnose(FAULTS[words], "clusters")
    assert (found.unmixed, found.problems, unsettled(found)) == (("concentration",), (), ())


def wandering(shares):
    """Chains that hop between two crossed partitions, with these shares of the second."""
    second = np.random.default_rng(0).random((4, 500, 1)) < np.array(shares)[:, None, None]
    return draws(labels=np.where(second, np.arange(20) % 2, np.arange(20) // 10).astype(np.uint8))


@pytest.mark.parametrize(
    ("faulty", "words", "goes_on"),
    [
        (wandering([0, 0, 0.9, 0.9]), "longer chains may not help", True),
        (wandering([0.5] * 4), "raise num_samples", True),
        (wandering([0, 0, 0.4, 0.4]), "disagree about membership", True),
        (sometimes_split([0.49, 0.53, 0.52, 0.5]), "close call", True),
    ],
)
def test_by_default_what_is_reported_must_have_settled(faulty, words, goes_on):
    found = diagnose(faulty, "clusters")
    (problem,) = found.problems
    assert words in problem
    assert bool(unsettled(found)) == goes_on
    assert diagnose(wandering([0.2] * 4), "clusters").problems == ()


@pytest.mark.parametrize(
    ("changes", "goes_on"),
    [({"thin": 2}, True), ({"thin": 4}, False), ({"max_clusters": 2}, False)],
)
def test_chains_that_keep_apart_stop_at_the_third_try_or_with_a_full_mixture(changes, goes_on):
    found = diagnose(wandering([0, 0, 0.9, 0.9]), "clusters", **changes)
    assert "longer chains may not help" in found.problems[0]
    assert bool(unsettled(found)) == goes_on
