"""The joint-distribution test with ordered and unordered levels, and a shrinkage above 1."""

from dataclasses import replace

import pytest

from tests.kernels.design import Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_CHAINS, JointCases

SPECS = [Spec("ordinal", 1, split=True, n_levels=4), Spec("categorical", 2, n_levels=3)]


@pytest.fixture(scope="module")
def experiment():
    return Experiment(make_design(SPECS), n_factors=3)


@pytest.fixture(scope="module")
def trial(experiment):
    return experiment.run(replace(PRIORS, shrinkage=1.5, shrinkage_rate=(9.0, 1.6)), N_CHAINS)


@pytest.fixture(params=[spec.family for spec in SPECS])
def family(request):
    return request.param


class TestFamiliesWithLevels(JointCases):
    pass
