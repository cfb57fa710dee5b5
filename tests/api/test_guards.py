"""What is refused at the door, and what stops or qualifies a run."""

import numpy as np
import pytest

import lamb_long as ll
from lamb_long.api import interpret, with_defaults
from lamb_long.inference.mcmc import runs
from tests.support import studies


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_chains": 0}, "num_chains must be a whole number of 1 or more"),
        ({"num_samples": 10.5}, "num_samples must be a whole number"),
        ({"num_warmup": -1}, "num_warmup must be"),
        ({"thin": True}, "thin must be"),
        ({"seed": None}, "seed must be"),
        ({"max_clusters": 256}, "from 2 to 255"),
        ({"n_clusters": 0}, "n_clusters must be a whole number of 1 or more"),
        ({"n_clusters": 91}, "Ask for at most 90"),
        ({"fuse": "no"}, "fuse must be True or False"),
        ({"n_factors": 0}, "n_factors must be"),
        ({"n_factors": 1.5}, "n_factors must be"),
        ({"n_factors": "many"}, "n_factors must be"),
        ({"n_factors": 7}, "Use at most 6"),
        ({"priors": "flat"}, "priors must be"),
        ({"priors": {"alpha": 1}}, "no prior named 'alpha'. Choose from concentration"),
        ({"priors": {"concentration": 1}}, r"concentration needs a pair \(shape, rate\)"),
        ({"priors": {"concentration": (1, 0)}}, "concentration must be positive"),
        ({"priors": {"shrinkage": np.nan}}, "shrinkage needs a finite number"),
        ({"priors": {"cluster_df": 1}}, "more than 1"),
        ({"device": "abacus"}, "no 'abacus' device"),
        ({"device": 0}, "device must be"),
        ({"checkpoint": True}, "name of a file"),
        ({"checkpoint": "."}, "is a folder"),
        ({"checkpoint": "no such folder/chains.npz"}, "does not exist"),
        ({"num_samples": 10**12}, "GiB is free. Lower num_samples"),
        ({"num_samples": 10**10, "keep_random_effects": True}, "Turn keep_random_effects off"),
    ],
)
def test_bad_options_are_refused_before_compiling(changes, message, nothing_compiles):
    with pytest.raises(ll.InputError, match=message):
        studies.fit(studies.GAUSSIAN, **changes)


def test_too_few_subjects(nothing_compiles):
    with pytest.raises(ll.InputError, match="at least 5 subjects; there are 4"):
        studies.fit(studies.GAUSSIAN, studies.simulate(sizes=[2, 2])[0])


def test_the_papers_priors_bring_its_rule_for_factors_unless_one_is_given():
    options = studies.GAUSSIAN | {"data": studies.simulate()[0], "priors": "paper"}
    given = interpret(with_defaults(options))[1]
    default = interpret(with_defaults(options | {"n_factors": "auto"}))[1]
    assert (given.n_factors, default.n_factors) == (2, 0.95)
    assert given.priors == default.priors == ll.Priors.paper() != ll.Priors()


def test_the_papers_method_joins_nothing_and_changes_no_feature():
    visits = studies.simulate()[0].assign(idle=lambda table: np.exp(table["idle"] / 3))
    options = studies.GAUSSIAN | {"data": visits}
    calls = options, options | {"priors": "paper"}, options | {"priors": "paper", "fuse": True}
    jobs = map(with_defaults, calls)
    found = [(s.fuse, p.describe().loc["idle", "transform"]) for p, s in map(interpret, jobs)]
    assert found == [(True, "log"), (False, ""), (True, "")]
    assert (ll.Priors.paper().cluster_mean_precision, ll.Priors.paper().cluster_df) == (0.001, 50)


def test_reaching_the_cap_on_clusters_warns_at_the_users_line():
    visits = studies.simulate(sizes=[15] * 6)[0]
    with pytest.warns(ll.LambLongWarning) as caught:
        ll.fit(visits, progress=False, **studies.GAUSSIAN | {"num_warmup": 500})
    assert any("cap of 5 clusters was reached" in str(warning.message) for warning in caught)
    assert {w.filename for w in caught if w.category is ll.LambLongWarning} == {__file__}


def test_a_state_that_is_not_finite_names_its_chain_sweep_step_and_feature():
    run = studies.begin(studies.GAUSSIAN)
    state = run.chains[1].progress.carry.state
    names = [feature.name for feature in run.panel.schema.features]
    variance = state.effects[0].effect_variance
    variance[0, names.index("marker")] = np.nan
    runs.sample([run])
    expected = r"Chain 1 stopped being finite at sweep 1, in the \w+ step of feature 'marker'\. "
    with pytest.raises(ll.SamplingError, match=expected):
        run.draws()


def test_the_progress_bar_counts_every_sweep(capsys):
    run = studies.begin(studies.GAUSSIAN)
    runs.sample([run], progress=True)
    printed = capsys.readouterr()
    assert "400/400" in printed.err
    assert printed.out == ""
