"""Several files as assays, and flags for one of them."""

import io
from pathlib import Path

import pandas as pd
import pytest

from tests.support import studies

SAVED = Path(__file__).parents[1] / "storage" / "saved" / "format_5.nc"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in studies.as_assays(*studies.simulate()).items():
        table.to_csv(f"{name}.csv", index=False)


def test_each_file_has_the_flags_that_name_it_or_no_assay(run, files):
    pd.read_csv("blood.csv", dtype=str).rename(columns={"day": "t"}).to_csv("b.csv", index=False)
    flags = "--id id --time day --time lab=t --covariates age --covariates lab=dose --trend "
    flags += "body=constant --transform body:weight=log --ignore body:ward,lab:lod,lab:age"
    status, out, err = run("inspect", "body.csv", "lab=b.csv", *flags.split())
    assert status == 0, err
    rows = {line.split()[0]: line.split() for line in out.splitlines() if ":" in line[:6]}
    assert {"constant", "log"} <= set(rows["body:weight"])
    assert "linear" in rows["lab:marker"]
    assert ("body:dose" in rows, "lab:dose" in rows, "body:ward" in rows) == (True, False, False)


def test_predict_names_a_single_file_after_its_assay(run, files):
    status, out, err = run("predict", SAVED, "body.csv")
    assert (status, len(pd.read_csv(io.StringIO(out)))) == (0, 90)
    assert "lack the assay 'blood'" in err
    status, _, err = run("predict", SAVED, "body.csv", "blood.csv", "--out", "blood.csv")
    assert (status, "is one of the inputs" in err) == (1, True)
    assert "would both be the assay 'body'" in run("predict", SAVED, "body.csv", "body.tsv")[2]
