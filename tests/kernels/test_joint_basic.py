"""The joint-distribution test with the paper's three families and learned shrinkage rates.

The sweep carries three subjects and a factor as padding, which must not change the posterior.
"""

import pytest

from tests.kernels.design import Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_CHAINS, JointCases

SPECS = [Spec("gaussian", 1), Spec("bernoulli", 2), Spec("poisson", 2, split=True)]


@pytest.fixture(scope="module")
def experiment():
    return Experiment(make_design(SPECS), n_factors=2, padding=(3, 1))


@pytest.fixture(scope="module")
def trial(experiment):
    return experiment.run(PRIORS, N_CHAINS)


@pytest.fixture(params=[spec.family for spec in SPECS])
def family(request):
    return request.param


class TestBasicFamilies(JointCases):
    pass
