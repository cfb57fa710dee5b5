"""The joint-distribution test with an event: competing causes, late entry and censoring.

The times are simulated as times. The sweep sees them as counts, and carries padding.
"""

from dataclasses import replace

import numpy as np
import pytest

from tests.kernels import summaries
from tests.kernels.design import HELD_VARIANCE, Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_BROKEN_CHAINS, N_CHAINS, assert_forgotten
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees

DESIGN = make_design([Spec("hazard", 2)], n_varying=2)


@pytest.fixture(scope="module")
def experiment():
    return Experiment(DESIGN, n_factors=2, padding=(2, 1))


@pytest.fixture(scope="module")
def trial(experiment):
    return experiment.run(PRIORS, N_CHAINS)


def test_the_joint_distribution_is_kept(trial):
    assert_agrees(trial.all_z())


def test_all_moves_but_the_frailtys_variance(trial):
    first, last = (end[0].effects[0] for end in (trial.first, trial.last))
    assert_forgotten(first._asdict(), last._asdict())
    assert (last.effect_variance == HELD_VARIANCE).all()


def test_the_reported_log_likelihood_is_that_of_the_times(trial):
    states, (times,) = trial.last
    terms = summaries.log_likelihood(DESIGN.groups[0], states.effects[0], times)
    assert 0.1 < (times > 0).any(-1).mean() < 0.4
    np.testing.assert_allclose(trial.info.log_likelihood[0], terms.sum((2, 3)), 1e-7, 1e-9)


def test_a_wrong_prior_of_the_baseline_and_the_covariates_is_detected(experiment):
    told = replace(PRIORS, fixed_effect_sd=0.55)
    assert_disagrees(experiment.run(PRIORS, N_BROKEN_CHAINS, told).all_z())
