"""The joint-distribution test with trials, dispersion and tails, and a fixed shrinkage rate."""

from dataclasses import replace

import pytest

from tests.kernels.design import Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_CHAINS, JointCases

SPECS = [
    Spec("student_t", 2, split=True),
    Spec("binomial", 3),
    Spec("negative_binomial", 1, split=True),
]


@pytest.fixture(scope="module")
def experiment():
    return Experiment(make_design(SPECS), n_factors=2)


@pytest.fixture(scope="module")
def trial(experiment):
    priors = replace(PRIORS, shrinkage=0.8, shrinkage_rate=4.0, residual_precision=(5.0, 5.5))
    return experiment.run(priors, N_CHAINS)


@pytest.fixture(params=[spec.family for spec in SPECS])
def family(request):
    return request.param


class TestDispersedFamilies(JointCases):
    pass
