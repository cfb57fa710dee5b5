"""Saving a panel, and properties that hold for any table."""

import contextlib
import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lamb_long import InputError
from lamb_long.data import Panel, prepare

quick = settings(
    max_examples=60,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

IDS = {
    "int": [2**62 + k for k in range(8)],
    "text": ["007", "7", "é", "=1", "a,b", "nan", " x", "Na"],
    "float": [k / 3 for k in range(8)],
    "mixed": [1, "1", 2.5, "b", (1, "a"), b"\x00", Decimal("1.10"), datetime.date(2020, 1, 1)],
    "uuid": [uuid.UUID(int=k) for k in range(8)],
    "timestamp": pd.date_range("2020", periods=8, tz="Europe/Paris"),
    "nullable": pd.array(range(8), "Int32"),
    "category": pd.Categorical(list("hgfedcba")),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_and_all_else_survive_netcdf(kind, visits, prep, tmp_path):
    visits = visits.assign(id=pd.Series(IDS[kind]).repeat(3).array, flat=1, dose=np.arange(24) % 5)
    covariates = None if kind == "int" else ["age", "sex", "dose"]
    panel = prep(visits, covariates=covariates, trend={"bili": "spline", "cells": "seasonal(7)"})
    assert set(panel.ids) == set(IDS[kind])
    panel.to_dataset().to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    restored = Panel.from_dataset(xr.load_dataset(tmp_path / "panel.nc", engine="h5netcdf"))
    pd.testing.assert_index_equal(restored.ids, panel.ids, exact=True)
    pd.testing.assert_frame_equal(restored.excluded, panel.excluded)
    assert hash(restored.schema) == hash(panel.schema)
    assert (restored.notes, restored.cautions) == (panel.notes, panel.cautions)
    assert restored.fingerprint() == panel.fingerprint()


def test_ids_in_a_file_keep_their_zeros(visits, prep, tmp_path):
    visits.assign(id=visits["id"].map("{:03d}".format)).to_csv(tmp_path / "a.csv", index=False)
    assert prep(tmp_path / "a.csv").ids[2] == "007"


def test_fingerprint_sees_each_change(visits, prep):
    changed = [
        visits,
        visits.assign(id=visits["id"] + 1),
        visits.assign(edema=visits["edema"][::-1].to_numpy()),
        visits.assign(sex=visits["sex"][::-1].to_numpy()),
    ]
    assert len({prep(frame).fingerprint() for frame in changed}) == 4


@quick
@given(st.permutations(range(30)))
def test_row_order_leaves_no_trace(visits, prep, order):
    rows = pd.concat([visits, visits[:6]]).assign(dose=np.sqrt(np.arange(30)), n=np.arange(1, 31))
    options = {"covariates": ["age", "dose"], "families": {"cells": "poisson"}, "exposure": "n"}
    assert prep(rows.iloc[order], **options).fingerprint() == prep(rows, **options).fingerprint()


@quick
@given(
    st.lists(st.floats(-1e90, 1e90, width=64), min_size=4, max_size=4, unique=True),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
)
def test_numbers_are_read_exactly(tmp_path, numbers, marks):
    frame = pd.DataFrame({"id": range(5), "y": [*numbers, 0.25]})
    frame.to_csv(tmp_path / "a.csv", index=False, sep=marks[0], decimal=marks[1])
    assert prepare(tmp_path / "a.csv", id="id", time=None).value.tolist() == frame["y"].tolist()


PIECES = [*'12,,;\t\n\n".-/ :e', "NA", "yes", "no", "inf", "2020-01-31", "1/2/2020", "3 days", "é"]


@quick
@given(st.lists(st.tuples(st.integers(0, 1100), st.sampled_from(PIECES)), max_size=4))
def test_a_damaged_file_gives_finite_arrays_or_a_message(visits, prep, tmp_path, edits):
    text = visits.to_csv(index=False)
    for position, piece in edits:
        text = text[:position] + piece + text[position + 1 :]
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    with contextlib.suppress(InputError):
        panel = prep(tmp_path / "a.csv")
        assert np.isfinite(np.r_[panel.value, panel.time, panel.baseline.ravel()]).all()
