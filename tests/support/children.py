"""What the tests run in other processes: python -m tests.support.children FUNCTION ARGUMENTS."""

import json
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import jax

import lamb_long as ll
from lamb_long.inference.mcmc import chains, runner, runs
from lamb_long.posterior.assignment import assign
from lamb_long.posterior.clustering import Clustering
from lamb_long.posterior.prediction import Predictor
from lamb_long.runtime import compiled
from lamb_long.storage import checkpoint
from tests.support import studies

#: Five fits of two chains: each of three devices gets two fits, and the last of those is padding.
SHARDED_JOBS = [{}, {"seed": 1, "num_samples": 30}, {"priors": {"concentration": (1, 1)}}, {}, {}]


def fit_and_count(path):
    """Fit under unusual global settings, and report them and the compilations afterwards."""
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_default_prng_impl", "rbg")
    before = dict(jax.config.values)
    studies.fit(studies.GAUSSIAN).save(path)
    changed = [name for name, value in before.items() if jax.config.values[name] != value]
    counts = {" ".join(key): count for key, count in compiled.counts.items()}
    print(json.dumps({"changed": changed, "counts": counts}))


def fit_until(path, sweep, seconds_between_checkpoints):
    """Hold every chain at a sweep until the fit is stopped. The first chain says when it is."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    sys.stderr = sys.stdout
    checkpoint.SECONDS_APART = float(seconds_between_checkpoints)
    run_alone = runner._run_alone

    def run_and_hold(chain, model, devices, stop):
        finish_block = chain.finish_block

        def finish_and_hold(*arguments):
            finish_block(*arguments)
            if chain.sweeps_done == int(sweep):
                if chain.index == 0:
                    print("held", flush=True)
                stop.wait()

        chain.finish_block = finish_and_hold
        run_alone(chain, model, devices, stop)

    runner._run_alone = run_and_hold
    studies.fit(studies.MIXED, checkpoint=path)


def fit_while_compiling(path):
    """Fit with a compiler that never ends on the sweep, and say when the chains wait for it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    obtain, executable = compiled._obtain, compiled.executable

    def hang(request, *rest):
        return threading.Event().wait() if request.name == "advance" else obtain(request, *rest)

    def announce(*arguments, **options):
        os.write(sys.stdout.fileno(), b"compiling\n")
        return executable(*arguments, **options)

    compiled._obtain = hang
    run = studies.begin(studies.MIXED, checkpoint=path)
    compiled.executable = announce
    try:
        runs.sample([run])
    except KeyboardInterrupt as interruption:
        print(*interruption.__notes__)


def fail_while_compiling(seconds):
    """Raise while a thread is in and out of XLA, for so many seconds more."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stderr, entered = sys.stdout, threading.Event()

    def slow(x):
        end = time.monotonic() + float(seconds)
        while time.monotonic() < end:
            jax.jit(lambda y: -y).lower(1.0).compile()
            entered.set()
        print("traced", flush=True)
        return x

    compiled.precompile(slow, (jax.numpy.ones(1),), jax.devices())
    entered.wait()
    sys.exit(3)


def terminate_variational(path):
    """Run the command, which gets SIGTERM when its first start has taken seven steps."""
    from lamb_long.cli import main
    from lamb_long.inference.variational import run

    def hold(fitting, index, most):
        fitting.starts[0] = fitting.starts[0]._replace(steps=7)
        os.kill(os.getpid(), signal.SIGTERM)
        fitting.stepper.stop.wait()

    run._Fitting._advance = hold
    sys.stderr = sys.stdout
    data, out = (
        Path(__file__).parents[1] / "storage/saved/checkpoint_1.csv",
        Path(path).with_name("out"),
    )
    options = "--id id --time day --trend constant --num-chains 2 --max-clusters 5 --no-progress"
    files = [str(data), "--checkpoint", path, "--out", str(out)]
    main(["fit", *files, "--method", "variational", *options.split()])


def save_on_a_full_disk(path, other):
    """Fail to save a fit over its file, and then save it as another."""
    import resource

    fit, limits = ll.load(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        fit.save(path)
    except OSError as error:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        print(error)
    fit.save(other)


def load_with_blank_blocks(original, path):
    """Zero each 4 KB of a file in turn, and report those with which it loads."""
    whole, loaded = Path(original).read_bytes(), []
    for at in range(0, len(whole), 4096):
        Path(path).write_bytes((whole[:at] + bytes(4096) + whole[at + 4096 :])[: len(whole)])
        with suppress(ll.InputError):
            ll.load(path)
            loaded.append(at)
    print("loaded:", loaded)


def fit_sharded(folder):
    """Save the fits, and report where the chains were and how they were divided."""
    executable, seen = compiled.executable, []

    def note(function, arguments, *rest, **options):
        if function.__name__ == "advance_chains":
            shards = arguments[1].state.factors.addressable_shards
            seen.append({shard.device.id: shard.data.shape[:2] for shard in shards})
        return executable(function, arguments, *rest, **options)

    def note_batch(rngs, *rest):
        proposing.add(len(rngs))
        return split_merge(rngs, *rest)

    split_merge, proposing = chains.split_merge, set()
    compiled.executable, chains.split_merge = note, note_batch
    jobs = [job | {"checkpoint": Path(folder) / f"{k}.npz"} for k, job in enumerate(SHARDED_JOBS)]
    fits = ll.fit_many(jobs, data=studies.simulate()[0], progress=False, **studies.GAUSSIAN)
    for index, fit in enumerate(fits):
        fit.save(Path(folder) / f"{index}.nc")

    def note_device(function, arguments, devices, **static):
        raise LookupError([device.id for device in devices])

    elsewhere = replace(fits[0]._findings.posterior, device=("cpu", 2))
    compiled.executable = note_device
    bound = studies.simulate()[0].assign(weight="<7000")  # Gaussian features need no kernel.
    try:
        assign(Predictor.of(Clustering.of(elsewhere)), bound)
    except LookupError as used:
        print(json.dumps([*seen, sorted(proposing), *used.args]))


def fit_variational_in_shards(path):
    """Save the fit, and report how a minibatch's shards were divided among the devices."""
    executable, seen = compiled.executable, {}

    def note(function, arguments, *rest, **options):
        if function.__name__ == "local_step":
            seen.update({s.device.id: len(s.data) for s in arguments[0].present.addressable_shards})
        return executable(function, arguments, *rest, **options)

    compiled.executable = note
    with studies.small_minibatches():
        studies.fit_in_minibatches().save(path)
    print(json.dumps(seen))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
