"""Counts are log ratios only if they are large, and make up their exposure."""

import numpy as np
import pandas as pd
import pytest

from lamb_long.api import interpret, with_defaults
from lamb_long.storage.checkpoint import Checkpoint


def reads(depth=5000, parts=12):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.multinomial(depth, rng.dirichlet(np.full(parts, 3), 40)))
    keys = {"id": np.repeat(range(10), 4), "day": np.tile(range(4), 10), "depth": depth}
    return table.add_prefix("taxon").assign(**keys)


def kinds(panel):
    return {(feature.family, feature.transform.kind) for feature in panel.schema.features}


def test_large_parts_of_the_depth_are_log_ratios_and_a_note_says_so(read):
    panel = read(reads(), exposure="depth")
    assert kinds(panel) == {("gaussian", "clr")}
    assert panel.fingerprint() == read(reads().drop(columns="depth"), transform="clr").fingerprint()
    assert any("to undo: transform='none'" in note for note in panel.notes)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (reads(depth=60), {}),
        (reads(parts=5), {}),
        (reads().assign(depth=365), {}),
        (reads().assign(depth=10**6), {}),
        (reads().astype({"taxon0": float}).replace({"taxon0": {reads()["taxon0"][0]: np.nan}}), {}),
        (reads(), {"transform": "none"}),
        (reads(), {"families": "negative_binomial"}),
    ],
    ids=["small", "few", "person-time", "a small share", "a gap", "undone", "named"],
)
def test_other_counts_are_negative_binomial(read, table, options):
    assert kinds(read(table, exposure="depth", **options)) == {("negative_binomial", "none")}


def test_a_checkpoint_of_negative_binomials_goes_on_with_them(tmp_path):
    call = {"data": reads(), "id": "id", "time": "day", "exposure": "depth"}
    panel, settings = interpret(with_defaults(call | {"transform": "none"}))
    Checkpoint(tmp_path / "run.npz", panel, settings).write(list, 1, force=True)
    resumed = interpret(with_defaults(call | {"checkpoint": tmp_path / "run.npz"}))[0]
    assert resumed.fingerprint() == panel.fingerprint()
