"""The joint-distribution test with censored values, and with a residual sd for each subject."""

from dataclasses import replace

import pytest

from tests.kernels.design import Spec, make_design
from tests.kernels.generative import PRIORS
from tests.kernels.joint import Experiment
from tests.kernels.joint_cases import N_CHAINS, JointCases

SPECS = [
    Spec("censored gaussian", 1),
    Spec("volatile student_t", 2, split=True),
    Spec("volatile censored student_t", 1),
]


@pytest.fixture(scope="module")
def experiment():
    return Experiment(make_design(SPECS), n_factors=2)


@pytest.fixture(scope="module")
def trial(experiment):
    # Small loadings keep the subjects' residual sds within reach of the fixed proposals.
    priors = replace(PRIORS, shrinkage_rate=(9.0, 1.2), mean_sd=0.4, effect_precision=(4.0, 0.6))
    return experiment.run(priors, N_CHAINS)


@pytest.fixture(params=[spec.family for spec in SPECS])
def family(request):
    return request.param


class TestContinuousVariants(JointCases):
    pass
