"""Saved names stay as they were released, whatever the fields are called."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from lamb_long.inference.mcmc.chains import Progress
from lamb_long.inference.variational.starts import Start
from lamb_long.storage.names import SAVED_NAMES, named, restored


@pytest.mark.parametrize(
    ("release", "kind"), [("1", Progress), ("2", Progress), ("variational", Start)]
)
def test_a_released_checkpoint_is_written_again_as_it_was(release, kind):
    with np.load(Path(__file__).parent / "saved" / f"checkpoint_{release}.npz") as file:
        arrays = {name[2:]: file[name] for name in file if name.startswith("0/")}
    arrays.pop("records.0.n_clusters", None)  # Only format 1 has it, and it is not read.
    n_groups = sum(name.endswith(".coefficients") and "snapshots" not in name for name in arrays)
    np.testing.assert_equal(named(restored(kind, arrays, n_groups)), arrays)


def test_a_field_can_be_renamed_and_moved(monkeypatch):
    class HostMove(NamedTuple):
        stretch: np.ndarray
        labels: np.ndarray

    monkeypatch.setitem(SAVED_NAMES, "HostMove", {"labels": "labels", "stretch": "scale"})
    arrays = {"labels": np.arange(3), "scale": np.ones(2)}
    move = restored(HostMove, arrays, 1)
    assert move.stretch is arrays["scale"]
    np.testing.assert_equal(named(move), arrays)
