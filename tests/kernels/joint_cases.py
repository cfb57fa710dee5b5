"""What is asked of every model in the joint-distribution tests.

A test file subclasses ``JointCases`` and supplies the fixtures ``experiment``, ``trial`` and
``family``. Each model has its own file, because each costs a compilation.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from tests.kernels import summaries
from tests.kernels.design import predictor, take
from tests.kernels.monte_carlo import assert_agrees, assert_disagrees

N_CHAINS = 8000
N_BROKEN_CHAINS = 1500
#: A term in single precision takes some tens of operations, each of which rounds.
SINGLE_ROUNDING = 64 * np.finfo(np.float32).eps


def assert_forgotten(first, last):
    """No unknown, other than a pinned one, is still close to where its chain began."""
    for name in first:
        before, after = (np.reshape(end[name], (len(end[name]), -1)) for end in (first, last))
        free = (before != before[0]).any(0)
        assert (after[:, ~free] == before[:, ~free]).all(), f"a pinned entry of {name} moved"
        if free.any():
            ranks = (stats.rankdata(end[:, free], axis=0) for end in (before, after))
            assert stats.pearsonr(*ranks).statistic.max() < 0.8, f"{name} hardly moved"


def _mixture_unknowns(states):
    return {
        "factors": states.factors,
        "partition": states.labels[:, :1] == states.labels[:, 1:],
        "concentration": states.concentration,
        "shrinkage_rate": states.shrinkage_rate,
    }


class JointCases:
    def test_family_keeps_its_joint_distribution(self, trial, family):
        assert_agrees(trial.family_z(family))

    def test_mixture_keeps_its_joint_distribution(self, trial):
        assert_agrees(trial.mixture_z())

    def test_family_moves(self, trial, family):
        index = trial.index(family)
        assert_forgotten(*(end[0].effects[index]._asdict() for end in (trial.first, trial.last)))
        for move, rate in trial.info.acceptance[index]._asdict().items():
            assert (rate.mean(0) > 0.1).all(), f"{move} proposals are seldom accepted"

    def test_mixture_moves(self, trial):
        assert_forgotten(_mixture_unknowns(trial.first[0]), _mixture_unknowns(trial.last[0]))
        assert trial.info.subject_acceptance.mean() > 0.1

    def test_reported_log_likelihood_is_that_of_the_new_state(self, trial, family):
        index, (states, values) = trial.index(family), trial.last
        visits, effects = trial.design.groups[index], states.effects[index]
        moderate = np.abs(predictor(visits, effects)).max((0, 2, 3, 4)) < 12  # or SciPy rounds
        assert moderate.mean() > 0.25
        terms = summaries.log_likelihood(visits, take(effects, moderate), values[index][moderate])
        reported = trial.info.log_likelihood[index][moderate]
        kernel = visits.spec.kernel
        rounded = kernel.well_conditioned and not kernel.conjugate
        bound = 1e-7 * np.abs(reported) + rounded * SINGLE_ROUNDING * (1 + np.abs(terms)).sum(
            (2, 3)
        )
        np.testing.assert_array_less(np.abs(reported - terms.sum((2, 3))), bound)

    def test_a_wrong_variance_conditional_is_detected_in_every_family(self, experiment, trial):
        shape, rate = trial.priors.effect_precision
        told = replace(trial.priors, effect_precision=(shape + 1, rate))
        broken = experiment.run(trial.priors, N_BROKEN_CHAINS, told)
        for visits in experiment.design.groups:
            assert_disagrees(broken.family_z(visits.spec.family))
