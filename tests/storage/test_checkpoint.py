"""Interrupted and extended runs end where an unbroken one does."""

import json
import shutil
import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lamb_long as ll
from lamb_long.api import interpret, with_defaults
from lamb_long.inference.mcmc import chains, runs
from lamb_long.runtime.devices import find_devices
from lamb_long.storage.checkpoint import Checkpoint
from tests.support import studies

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def sweeps_saved(path):
    if not path.exists():
        return None
    with np.load(path) as file:
        return int(file["0/chain.sweeps_done"])


@pytest.fixture
def resume(monkeypatch):
    """Fit from a checkpoint, with no way to start afresh."""

    def run(path):
        monkeypatch.delattr(runs, "initial_states")
        return studies.fit(studies.MIXED, checkpoint=path)

    return run


@posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_after_ctrl_c_or_sigterm_in_warm_up(mixed_fit, child, resume, tmp_path, stop):
    path = tmp_path / "chains.npz"
    process = child("fit_until", path, 50, "inf")
    assert process.stdout.readline() == "held\n"
    assert not path.exists()
    process.send_signal(stop)
    assert f"resumes from {path}" in process.communicate(timeout=120)[0]
    assert process.returncode == -stop
    assert list(tmp_path.iterdir()) == [path]
    assert sweeps_saved(path) == 50
    studies.assert_same_draws(resume(path), mixed_fit)


@posix
def test_sigterm_in_a_variational_command(child, tmp_path):
    saved = Path(__file__).parent / "saved" / "checkpoint_variational.npz"
    path = shutil.copy(saved, tmp_path / "starts.npz")
    process = child("terminate_variational", path)
    said = process.communicate(timeout=240)[0]
    assert said.endswith(f"Stopped by SIGTERM. The same call or command resumes from {path}.\n")
    assert process.returncode == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path) as file:
        assert file["0/steps"] == 7


@posix
def test_ctrl_c_does_not_wait_for_the_compiler(mixed_fit, child, resume, tmp_path):
    path = tmp_path / "chains.npz"
    process = child("fit_while_compiling", path)
    assert process.stdout.readline() == "compiling\n"
    process.send_signal(signal.SIGINT)
    assert f"resumes from {path}" in process.communicate(timeout=120)[0]
    studies.assert_same_draws(resume(path), mixed_fit)


@posix
def test_after_kill_9_in_sampling(mixed_fit, child, resume, tmp_path):
    path = tmp_path / "chains.npz"
    process = child("fit_until", path, 150, 0)
    assert process.stdout.readline() == "held\n"
    while sweeps_saved(path) != 150:
        assert process.poll() is None
        time.sleep(0.05)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    studies.assert_same_draws(resume(path), mixed_fit)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "chains.npz"
    studies.fit(studies.MIXED, checkpoint=path)
    return path


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copy(original, tmp_path / "copy.npz")


def test_a_finished_checkpoint_gives_the_fit_at_once(mixed_fit, finished, nothing_compiles):
    studies.assert_same_draws(studies.fit(studies.MIXED, checkpoint=finished), mixed_fit)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"seed": 4}, "seed was 0 and is now 4"),
        ({"priors": {"mean_sd": 3}}, "mean_sd was 10.0 and is now 3.0"),
        ({"trend": "constant"}, "from other data"),
        ({"visits": studies.simulate()[0].iloc[1:]}, "from other data"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_kept(finished, original, changes, reason):
    with pytest.raises(ll.InputError, match=reason):
        studies.fit(studies.MIXED, checkpoint=finished, **changes)
    assert finished.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "text"])
def test_a_damaged_or_foreign_file_is_refused_and_kept(finished, damage):
    whole = finished.read_bytes()
    half = len(whole) // 2
    flipped = whole[:half] + bytes(byte ^ 255 for byte in whole[half:][:999]) + whole[half + 999 :]
    contents = {"empty": b"", "cut": whole[:half], "flipped": flipped, "text": b"id,day\n1,2\n"}
    finished.write_bytes(contents[damage])
    with pytest.raises(ll.InputError, match="not a lamb_long checkpoint, or is damaged") as raised:
        studies.fit(studies.MIXED, checkpoint=finished)
    assert "delete" not in str(raised.value)
    assert finished.read_bytes() == contents[damage]


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_format_1_resumes_under_its_own_defaults(tmp_path, monkeypatch):
    """The file is from this call, stopped at sweep 1,100. Today's defaults would log crp."""
    saved = Path(__file__).parent / "saved"
    path = shutil.copy(saved / "checkpoint_1.npz", tmp_path / "chains.npz")
    options = dict(id="id", time="day", trend="constant", num_chains=1, max_clusters=5)
    options |= dict(data=saved / "checkpoint_1.csv", checkpoint=path, progress=False)
    with np.load(path) as file:
        before = file["0/records.0.concentration"]
    monkeypatch.delattr(runs, "initial_states")
    with pytest.raises(ll.InputError, match="fuse was False and is now True"):
        ll.fit(**options, fuse=True)
    fit = ll.fit(**options)
    first = ll.Priors(concentration=(1, 1), cluster_mean_precision=0.001, cluster_df=50)
    assert (fit._settings.priors, fit._settings.sweeps) == (first, 2000)
    posterior = fit._draws.posterior
    np.testing.assert_array_equal(posterior["concentration"][0, :100], before)
    np.testing.assert_allclose(posterior["residual_sd"].mean("draw")[0], [2.714, 1.008], rtol=0.03)
    studies.assert_same_draws(ll.fit(**options), fit)  # from the checkpoint as it was rewritten


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_format_2_resumes(tmp_path, monkeypatch):
    """The file is from this call on the same data as format 1's, stopped at sweep 150."""
    saved = Path(__file__).parent / "saved"
    path = shutil.copy(saved / "checkpoint_2.npz", tmp_path / "chains.npz")
    options = dict(id="id", time="day", trend="constant", num_chains=1, max_clusters=5)
    with np.load(path) as file:
        before = file["0/records.0.cluster"]
    monkeypatch.delattr(runs, "initial_states")
    options |= dict(num_warmup=100, checkpoint=path, progress=False)
    fit = ll.fit(saved / "checkpoint_1.csv", **options)
    np.testing.assert_array_equal(fit._draws.subject_draws["cluster"][0, :50], before)
    old, new = np.split(fit._draws.posterior["residual_sd"].to_numpy()[0], [50])
    assert len(new) == 950
    np.testing.assert_allclose(new.mean(0), old.mean(0), rtol=0.05)


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_a_released_variational_checkpoint_resumes(tmp_path, monkeypatch):
    """The file is from this call on the same data, stopped after the first start's search."""
    saved = Path(__file__).parent / "saved"
    path = shutil.copy(saved / "checkpoint_variational.npz", tmp_path / "starts.npz")
    options = dict(id="id", time="day", trend="constant", num_chains=2, max_clusters=5)
    with np.load(path) as file:
        before = file["0/trace"]
    monkeypatch.delattr("lamb_long.inference.variational.run.first_starts")
    options |= dict(method="variational", checkpoint=path, progress=False)
    fit = ll.fit(saved / "checkpoint_1.csv", **options)
    np.testing.assert_array_equal(fit._draws.method.dataset["trace"][0, : len(before)], before)
    assert len(before) > 0
    assert fit.diagnostics.chain_agreement == 1
    sds = fit._draws.posterior["residual_sd"].mean("draw")[0]
    assert float(sds[1]) == pytest.approx(1.008, rel=0.03)  # as the sampler has it


def test_rounding_in_what_follows_from_the_data_is_not_other_data(mixed_fit):
    panel = mixed_fit._panel
    first, *rest = panel.schema.features
    rotation = tuple(tuple(np.add(row, 1e-16)) for row in first.trend.rotation)
    first = replace(first, trend=replace(first.trend, rotation=rotation))
    other = replace(panel, schema=replace(panel.schema, features=(first, *rest)))
    assert other.fingerprint(exact=True) != panel.fingerprint(exact=True)
    assert other.fingerprint() == panel.fingerprint()


def test_a_newer_checkpoint_asks_for_an_upgrade(finished):
    with np.load(finished) as file:
        header = json.loads(str(file["header"])) | {"format_version": 99, "written_by": "9.0"}
    np.savez(finished, header=json.dumps(header))
    with pytest.raises(ll.InputError, match=r"from lamb_long 9\.0\. Upgrade"):
        studies.fit(studies.MIXED, checkpoint=finished)


def test_a_full_disk_costs_the_checkpoint_but_not_the_fit(mixed_fit, monkeypatch, tmp_path):
    def full(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", full)
    options = studies.MIXED | {"checkpoint": tmp_path / "chains.npz", "progress": False}
    with pytest.warns(ll.LambLongWarning) as caught:
        fit = ll.fit(studies.simulate()[0], **options)
    assert any("was not updated" in str(warning.message) for warning in caught)
    studies.assert_same_draws(fit, mixed_fit)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_extending_gives_the_draws_of_a_longer_run(mixed_fit):
    short = studies.fit(studies.MIXED, num_samples=25)
    longer = short.extend(50, progress=False).extend(25, progress=False)
    for name in ("posterior", "sample_stats", "subject_draws"):
        xr.testing.assert_equal(getattr(longer._draws, name), getattr(mixed_fit._draws, name))
    assert longer._settings == mixed_fit._settings
    assert short._draws.posterior.sizes["draw"] == 25
    with pytest.raises(ll.InputError, match="num_samples must be"):
        short.extend(0)


@pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
def test_whole_parameter_sets_stay_few_however_long_the_chains():
    fit = studies.fit(studies.GAUSSIAN, num_samples=100, thin=25).extend(60, progress=False)
    kept = np.bincount(fit._draws.snapshots["of_chain"])
    assert kept[0] == kept[1]
    assert chains.MOST_SNAPSHOTS / 2 < kept[0] <= chains.MOST_SNAPSHOTS + 2


def test_a_checkpoint_from_before_a_setting_goes_on_as_it_began(tmp_path, nothing_compiles):
    """``fuse`` stands for any setting whose default has changed since."""
    saved, path = Path(__file__).parent / "saved", tmp_path / "chains.npz"
    with np.load(saved / "checkpoint_2.npz") as file:
        header = json.loads(str(file["header"]))
        del header["settings"]["fuse"]
        np.savez(path, **{**file, "header": json.dumps(header)})
    options = dict(id="id", time="day", trend="constant", num_chains=1, max_clusters=5)
    options |= dict(data=saved / "checkpoint_1.csv", num_warmup=100, checkpoint=path)

    def begin(**changes):
        known = interpret(with_defaults(options | changes))
        return runs.SamplerRun(*known, find_devices("cpu"), path)

    for _ in ("as it was found", "as it was rewritten"):
        with pytest.raises(ll.InputError, match="fuse was False and is now True"):
            begin(fuse=True)
        run = begin()
        assert (run.settings.fuse, sweeps_saved(path)) == (False, 150)
        run.write_checkpoint(force=True)
    assert interpret(with_defaults(options | {"checkpoint": None}))[1].fuse


def test_a_checkpoint_keeps_a_seldom_detected_feature_unlogged(tmp_path):
    amounts = np.random.default_rng(0).lognormal(size=(200, 2))
    data = pd.DataFrame(amounts * (amounts > [0, 5]), columns=["usual", "rare"])
    options = dict(data=data, id=None, time=None, checkpoint=tmp_path / "chains.npz")
    assert interpret(with_defaults(options))[0].describe()["transform"]["rare"] == "log"
    begun = interpret(with_defaults(options | {"transform": "strict"}))
    Checkpoint(options["checkpoint"], *begun).write(lambda: [{"a": np.ones(1)}], 1, force=True)
    panel, settings = interpret(with_defaults(options))
    assert panel.describe()["transform"]["rare"] == ""
    assert Checkpoint(options["checkpoint"], panel, settings).read() is not None
