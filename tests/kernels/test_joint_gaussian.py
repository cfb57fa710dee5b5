"""The joint-distribution test where every draw is exact, and proof that the test can fail."""

from dataclasses import replace

import pytest

from lamb_long.kernels.mcmc import shrinkage
from lamb_long.kernels.numerics import cholesky, distributions
from tests.kernels.design import Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_BROKEN_CHAINS, N_CHAINS, JointCases
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees
from tests.kernels.splitting import split_and_merge

# With no time-varying covariate, the coefficient block skips an evaluation of the likelihood.
DESIGN = make_design([Spec("gaussian", 2)], n_varying=0)


@pytest.fixture(scope="module")
def experiment():
    return Experiment(DESIGN, n_factors=2)


@pytest.fixture(scope="module")
def trial(experiment):
    return experiment.run(PRIORS, N_CHAINS)


@pytest.fixture
def family():
    return "gaussian"


class TestGaussianAlone(JointCases):
    pass


def test_pinned_means_and_a_fixed_rate_as_in_the_paper(experiment):
    priors = replace(PRIORS, mean_sd=0.0, shrinkage_rate=2.0)
    trial = experiment.run(priors, N_CHAINS)
    assert not trial.last[0].effects[0].coefficients[..., 0].any()
    assert_agrees(trial.all_z())


def test_direct_groups_censored_or_not_with_their_factorisations_in_blocks(monkeypatch):
    for name in ("MANY_ENTRIES", "MANY_MATRICES"):
        monkeypatch.setattr(cholesky, name, 1)
    specs = [Spec("gaussian", 2, direct=True), Spec("censored gaussian", 1, direct=True)]
    design = make_design(specs, n_varying=0)
    trial = Experiment(design, n_factors=2, padding=(2, 2)).run(PRIORS, N_CHAINS)
    before, after = (end[0].effects[0].coefficients[..., -2:] for end in (trial.first, trial.last))
    assert (before != after).all()
    assert_agrees(trial.all_z())


def test_sweeps_alternating_with_split_merge(experiment):
    def between(rng, states, priors):
        return split_and_merge(rng, states, priors, n_proposals=2)

    assert_agrees(experiment.run(PRIORS, 2000, between=between).all_z())


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("concentration", (4.0, 4.0)),
        ("residual_precision", (6.0, 2.5)),
        ("shrinkage_rate", (10.0, 3.5)),
        ("mean_sd", 0.85),
        ("fixed_effect_sd", 0.55),
        ("cluster_mean", 0.3),
        ("cluster_mean_precision", 0.6),
        ("cluster_df", 8.0),
        ("cluster_scale", 3.5),
    ],
)
def test_a_conditional_with_a_wrong_hyperparameter_is_detected(experiment, name, wrong):
    told = replace(PRIORS, **{name: wrong})
    assert_disagrees(experiment.run(PRIORS, N_BROKEN_CHAINS, told).all_z())


def test_the_printed_order_of_the_shrinkage_conditional_is_detected(monkeypatch):
    def as_printed(noise, order, a, b):  # the paper has 1 - a for a - 1
        return distributions.generalized_inverse_gaussian(noise, -order, a, b)

    monkeypatch.setattr(shrinkage, "generalized_inverse_gaussian", as_printed)
    assert_disagrees(Experiment(DESIGN, n_factors=2).run(PRIORS, N_BROKEN_CHAINS).all_z())
