"""Saved fits: today's, earlier releases', and files that are not what they should be."""

import json
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lamb_long as ll
from lamb_long.analysis.export import import_arviz
from lamb_long.posterior.fitted import library_versions
from lamb_long.storage import fits as storage
from lamb_long.storage import integrity
from tests.support import laplace, studies

pytestmark = pytest.mark.filterwarnings("ignore::lamb_long.LambLongWarning")
SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def path(mixed_fit, tmp_path):
    mixed_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_everything_comes_back(mixed_fit, path):
    loaded = ll.load(path)
    path.unlink()
    studies.assert_same_draws(loaded, mixed_fit)
    assert loaded._settings == mixed_fit._settings
    assert loaded._findings.posterior.versions == library_versions()
    assert loaded._panel.fingerprint() == mixed_fit._panel.fingerprint()
    assert str(loaded.summary()) == str(mixed_fit.summary())
    studies.assert_same_draws(*(fit.extend(10, progress=False) for fit in (loaded, mixed_fit)))


def test_a_loaded_fit_can_replace_its_own_file(mixed_fit, path):
    ll.load(path).save(path)
    studies.assert_same_draws(ll.load(path), mixed_fit)


def test_arviz_opens_the_file(mixed_fit, path):
    az = import_arviz()
    table = az.summary(az.from_netcdf(path), var_names=["residual_sd"], round_to="none")
    draws = mixed_fit._draws.posterior["residual_sd"].sel(residual_sd_of="weight")
    assert table.loc["residual_sd[weight]", "mean"] == pytest.approx(float(draws.mean()))


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_every_format_loads_predicts_and_extends(version):
    fit = ll.load(SAVED / f"format_{version}.nc")
    expected = json.loads((SAVED / f"format_{version}.json").read_text())
    assert fit.labels.to_dict() == expected["labels"]
    assays = {name: pd.DataFrame(rows) for name, rows in expected.get("new_assays", {}).items()}
    predicted = fit.predict(new := assays or pd.DataFrame(expected["new_rows"]))
    if version <= 5:  # Their binary features were integrated by Laplace's method, a near relative.
        today, predicted = predicted, laplace.predict(fit, new)
        np.testing.assert_allclose(today, predicted, atol=1e-3)
    np.testing.assert_allclose(predicted, expected["predicted"], atol=1e-4)
    if fit._settings.method == "variational":
        means = fit._draws.posterior["residual_sd"].mean(("chain", "draw"))
        np.testing.assert_allclose(means, expected["residual_sd"])
        assert fit.diagnostics.table["n_clusters"].tolist() == [3, 3]
        return
    longer = fit.extend(50, progress=False)
    assert longer.labels.to_dict() == expected["labels"]
    old, new = np.split(longer._draws.posterior["residual_sd"].to_numpy(), 2, axis=1)
    np.testing.assert_allclose(old.mean((0, 1)), expected["residual_sd"])
    np.testing.assert_allclose(new.mean((0, 1)), expected["residual_sd"], rtol=0.05)


def test_format_1_keeps_its_model_and_can_be_cut_and_saved_again(tmp_path):
    fit = ll.load(SAVED / "format_1.nc")
    first = ll.Priors(concentration=(1, 1), cluster_mean_precision=0.001, cluster_df=50)
    longer = fit.extend(25, progress=False)
    assert (longer._settings.priors, longer._settings.fuse) == (first, False)
    assert fit.outliers.empty
    assert fit.hierarchy.loc[3, "gap_probability"] == 1
    fit.cut(4).save(tmp_path / "four.nc")
    again = ll.load(tmp_path / "four.nc")
    assert again.n_clusters == 4
    assert again.cut(3).labels.equals(fit.labels)


@pytest.mark.parametrize("kept", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file(path, kept):
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ll.InputError, match="cut short, damaged or another kind of file"):
        ll.load(path)


def test_a_damaged_array_is_an_error_and_not_a_wrong_number(path):
    with h5py.File(path) as file:
        chunk = file["posterior/fixed_effect"].id.get_chunk_info(0)
    contents = bytearray(path.read_bytes())
    contents[chunk.byte_offset + chunk.size // 2] ^= 1
    path.write_bytes(contents)
    with pytest.raises(ll.InputError, match="damaged"):
        ll.load(path)


def test_foreign_and_missing_files(tmp_path):
    path = tmp_path / "other.nc"
    with pytest.raises(ll.InputError, match="There is no file"):
        ll.load(path)
    path.write_bytes(pickle.dumps({"labels": [1, 2]}))
    with pytest.raises(ll.InputError, match="another kind of file"):
        ll.load(path)
    xr.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ll.InputError, match=r"not one that fit\.save wrote"):
        ll.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = storage.FORMAT_VERSION + 1
    with pytest.raises(ll.InputError, match="Upgrade lamb_long"):
        ll.load(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_failed_save_leaves_the_earlier_file_and_can_be_repeated(mixed_fit, path, child):
    before, other = path.read_bytes(), path.with_name("other.nc")
    process = child("save_on_a_full_disk", path, other)
    assert process.communicate(timeout=120)[0].strip().endswith(f"File too large: '{path}'")
    assert process.returncode == 0
    assert set(path.parent.iterdir()) == {path, other}
    assert path.read_bytes() == before
    studies.assert_same_draws(ll.load(other), mixed_fit)


def test_one_wrong_bit_in_a_small_array_is_an_error(path):
    with h5py.File(path) as file:
        at = file["posterior/concentration"].id.get_offset()
    contents = bytearray(path.read_bytes())
    contents[at] ^= 1
    path.write_bytes(contents)
    with pytest.raises(ll.InputError, match="checksum does not match"):
        ll.load(path)


def test_any_blank_block_of_a_file_without_a_seal_is_an_error(child, tmp_path):
    """In a process of its own, since HDF5 loops for ever on some and cannot be interrupted."""
    process = child("load_with_blank_blocks", SAVED / "format_3.nc", tmp_path / "fit.nc")
    assert process.communicate(timeout=120)[0] == "loaded: []\n"


def test_a_chunk_lost_from_the_index_of_a_file_without_a_seal_is_an_error(tmp_path):
    contents = bytearray((SAVED / "format_2.nc").read_bytes())
    with h5py.File(SAVED / "format_2.nc") as file:
        address = file["data/time"].id.get_chunk_info(0).byte_offset.to_bytes(8, "little")
    node = contents.rindex(b"TREE", 0, contents.index(address))
    contents[node + 6 : node + 8] = bytes(2)  # its count of entries
    (tmp_path / "fit.nc").write_bytes(contents)
    with pytest.raises(ll.InputError, match="part of /data/time is missing"):
        ll.load(tmp_path / "fit.nc")


def test_an_arrays_own_zeros_are_not_damage(tmp_path):
    with h5py.File(tmp_path / "zeros.nc", "w") as file:
        file["sparse"] = np.r_[1.0, np.zeros(2000), 1.0]
    integrity.verify(tmp_path / "zeros.nc")
