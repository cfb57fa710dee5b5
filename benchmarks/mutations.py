"""Take each correction term out of the sampler in turn, and show that a test then fails.

    python -m benchmarks.mutations
    python -m benchmarks.mutations --only 'subjects*'

The changes are made to a temporary copy of the source. The status is 1 if any goes unnoticed.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from .common import select

ROOT = Path(__file__).parents[1]
_ALONE = "tests/kernels/test_blocks_alone.py::test_the_block_keeps_the_joint_distribution[{}]"
_PARTITIONS = "tests/kernels/test_partitions.py::test_{}"
_RESCALING = "tests/kernels/test_split_merge.py::test_the_prior_is_invariant"
_CENSORED = "tests/kernels/test_censoring.py"
_EVENT = "tests/kernels/test_joint_event.py::test_the_joint_distribution_is_kept"
_NUTS = "tests/kernels/test_against_nuts.py::test_posterior_means_and_spreads_agree[{}]"
_BLOCKS, _HAZARD = "lamb_long/kernels/mcmc/blocks.py", "lamb_long/model/hazard.py"
_SPLIT_MERGE = "lamb_long/inference/mcmc/split_merge.py"


class Mutation(NamedTuple):
    """``term`` is the text that begins a factor of a ratio or draw. It is multiplied by zero."""

    file: str
    term: str
    test: str

    def apply(self, source: str) -> str:
        if source.count(self.term) != 1:
            raise ValueError(f"{self.file} must hold {self.term!r} exactly once.")
        return source.replace(self.term, f"0 * {self.term}")


def _block(name: str, file: str, terms: dict[str, str]) -> dict[str, Mutation]:
    return {
        f"{name}: {what}": Mutation(f"lamb_long/kernels/mcmc/{file}.py", term, _ALONE.format(name))
        for what, term in terms.items()
    }


_RATIO = "langevin.log_proposal_ratio("
MUTATIONS = {
    **_block(
        "coefficients",
        "coefficients",
        {
            "likelihood": "(log_density(cells, new) - log_density(cells, at))",
            "prior": "(standardised(new) ** 2 - standardised(at) ** 2)",
            "proposal ratio": _RATIO,
        },
    ),
    **_block(
        "subjects",
        "subjects",
        {
            "new component's precision": "own_over_shared(new_own, new_factors)",
            "old component's precision": "own_over_shared(look_up(labels), factors)",
            "surprise": "jnp.ones(len(surprise)) @ surprise",
            "drift": "project(at, mean_gradient(c, new)",
        },
    ),
    **_block(
        "random_effects",
        "random_effects",
        {
            "density": "(log_density(cells, new) - log_density(cells, at))",
            "proposal ratio": f"{_RATIO}\n        step,\n",
        },
    ),
    **_block(
        "deviation_scale",
        "random_effects",
        {
            "likelihood": "(new.local.log_kernel - at.local.log_kernel).sum(-1)\n    accept",
            "prior": "_log_prior_ratio(sd + move",
            "proposal ratio": f"{_RATIO}\n        step, inner",
        },
    ),
    **_block(
        "predictor_scale",
        "random_effects",
        {
            "likelihood": "(new.local.log_kernel - at.local.log_kernel).sum(-1)\n        +",
            "coefficients' prior": "(1 - factor**2) * squares",
            "prior of ω": "_log_prior_ratio(sd * factor",
            "Jacobian": "dimension * jnp.log(factor)",
            "proposal ratio": f"{_RATIO}step, move",
        },
    ),
    **_block(
        "family_parameters",
        "family_parameters",
        {"likelihood": "(proposed - log_likelihood)", "prior": "prior)\n        pairs ="},
    ),
    **_block(
        "factor_scale",
        "reparametrise",
        {
            "rates' prior": "prior_rate * state.shrinkage_rate",
            "rates' Jacobian": "prior_shape * jnp.log(scale)",
            "moved means": "hyper.cluster_mean_precision * moved",
        },
    ),
    **{
        f"censored effects: {what}": Mutation(
            "lamb_long/kernels/mcmc/censoring.py", term, _CENSORED
        )
        for what, term in {
            "residual variance": "jnp.exp(2 * effects.parameters)",
            "drawn value": "data.size * sd * (room",
            "shrinking of the sd": "share)))",
        }.items()
    },
    "labels: widened slot": Mutation(
        "lamb_long/kernels/mcmc/labels.py",
        "d * jnp.log(widening)",
        _PARTITIONS.format("label_step_converges_from_one_cluster"),
    ),
    "split-merge: scan of a split": Mutation(
        _SPLIT_MERGE, "log_scan, log_scan", _PARTITIONS.format("splits_of_large_clusters")
    ),
    "split-merge: scan of a merge": Mutation(
        _SPLIT_MERGE, "log_scan)", _PARTITIONS.format("split_merge_keeps_the_posterior")
    ),
    "split-merge: Jacobian": Mutation(
        _SPLIT_MERGE, "(labels.shape[1] + shape) * np.log(stretch)", _RESCALING
    ),
    "split-merge: rates' prior": Mutation(
        _SPLIT_MERGE, "rate * (chains.shrinkage_rate", _RESCALING
    ),
    "event: ω held given ε": Mutation(_BLOCKS, "part.group.held:\n        return part\n", _EVENT),
    "event: ω held given ε/ω": Mutation(
        _BLOCKS, "part.group.held:\n        return part.moved", _EVENT
    ),
    "event: entry": Mutation(
        _HAZARD, "fates.entry, fates.end))\n    expected", _NUTS.format("log_baseline_hazard")
    ),
    "event: baseline's steps": Mutation(
        _HAZARD,
        "STEP_SCALE * (after",
        "tests/kernels/test_against_nuts.py::test_the_baselines_steps_agree",
    ),
    "event: covariates": Mutation(_HAZARD, "np.tile(_mask(", _NUTS.format("log_hazard_ratio")),
    "event: units of time": Mutation(
        "lamb_long/posterior/event.py",
        "np.log(event.rates)[fates",
        _NUTS.format("total_log_likelihood"),
    ),
}


def outcome(mutation: Mutation) -> tuple[bool, str]:
    """Whether the test's own assertion fails on the changed source, and its largest |z|."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("lamb_long", "tests", "benchmarks"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        changed = Path(folder, mutation.file)
        changed.write_text(mutation.apply(changed.read_text("utf-8")), "utf-8")
        printed = subprocess.run(
            [sys.executable, "-m", "pytest", "-qs", "--tb=line", mutation.test],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": folder},
            capture_output=True,
            text=True,
        ).stdout
    largest = re.search(r"largest \|z\| of \d+: (.*)", printed)
    return "AssertionError: |z| exceeds" in printed, largest[1] if largest else printed[-300:]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", default=["*"], help="names or patterns")
    missed = 0
    print("| term removed | the test | its largest z |\n| --- | --- | --- |")
    for name in select(parser.parse_args().only, MUTATIONS):
        failed, detail = outcome(MUTATIONS[name])
        missed += not failed
        print(f"| {name} | {'fails' if failed else 'DOES NOT FAIL'} | {detail} |", flush=True)
    sys.exit(1 if missed else 0)


if __name__ == "__main__":
    main()
