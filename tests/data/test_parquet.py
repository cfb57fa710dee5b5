"""Parquet files and folders give their values unchanged, whoever wrote them."""

import uuid
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lamb_long import InputError
from lamb_long.data.reading import parquet, partitions


def gathered(data):
    """Each partition's frame."""
    return [frame for frame in partitions.map_partitions(lambda f: f, data, "id") if len(frame)]


@pytest.fixture
def check(same, read, monkeypatch):
    """Assert that a folder comes as whole subjects, in several partitions that make up a table."""
    monkeypatch.setattr(partitions, "CELLS_AT_ONCE", 100)

    def call(folder, table):
        frames, options = gathered(folder), {"features": ["bili", "alb"]}
        assert len(frames) > 1
        assert sum(frame["id"].nunique() for frame in frames) == table["id"].nunique()
        same(read(pd.concat(frames), **options), table, **options)
        return pd.concat(frames)

    return call


@pytest.mark.parametrize("values", [["A/1", "B 2"], [1, 2], [0.5, None]])
def test_a_column_in_both_the_files_and_their_folders(values, study, check, tmp_path):
    study["site"] = values * 24
    pl.from_pandas(study).write_parquet(tmp_path / "new", partition_by="site")
    found = check(tmp_path / "new", study).sort_values(["id", "day"])
    assert found["site"].fillna(-1).tolist() == study["site"].fillna(-1).tolist()


@pytest.mark.parametrize("first", [["007", "7"], ["a/b", "a=b"], ["0x1f", "31"], [-1, 2**40]])
def test_ids_in_the_names_of_folders(first, study, check, tmp_path):
    study["id"] = np.repeat([*first, *map(type(first[0]), range(100, 110))], 4)
    study.to_parquet(tmp_path / "new", partition_cols=["id"])
    check(tmp_path / "new", study)


def test_files_that_store_text_in_different_ways(study, check, tmp_path):
    kinds = [pa.string_view(), pa.string(), pa.dictionary(pa.int8(), pa.string())]
    for k, kind in enumerate(kinds):
        rows = study[k::3]
        columns = {name: rows[name].tolist() for name in rows}
        columns["id"] = pa.array(columns["id"], kind)
        columns["note"] = pa.array(["ok"] * len(rows), kind)
        columns["tags"] = pa.array([["a"]] * len(rows), pa.list_(kinds[k % 2]))
        pq.write_table(pa.table(columns), tmp_path / f"{k}.parquet")
    check(tmp_path, study)


def test_uuids(study, check, read, same, tmp_path):
    ids = [uuid.UUID(int=2**124 * (k // 4) + 7) for k in range(48)]
    table = pa.Table.from_pandas(study.drop(columns="id"))
    table = table.append_column("id", pa.array([each.bytes for each in ids], pa.uuid()))
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=10)
    check(tmp_path, study.assign(id=ids))
    same(read(tmp_path / "a.parquet"), study.assign(id=ids))


def test_dask_files_that_divide_subjects(study, tmp_path):
    for k in range(2):
        study[k::2].to_parquet(tmp_path / f"{k}.parquet", index=False)
    frames = gathered(dd.read_parquet(tmp_path))
    assert sum(map(len, frames)) == 48
    assert sum(frame["id"].nunique() for frame in frames) == 12


@pytest.mark.parametrize("index", [None, "id", ["id", "day"]])
def test_a_file_read_in_pieces_is_what_pandas_reads(index, visits, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "CELLS_AT_ONCE", 50)
    visits = visits.assign(
        site=visits["site"].mask(visits.index == 3),
        edema=pd.Categorical(visits["edema"], ["yes", "no"], ordered=True),
        cells=visits["cells"].astype("Int64").mask(visits.index == 5),
        note=pd.array(["long " * 20, None, "text " * 30] * 8, "string"),
        remark=pd.array(["a", None] * 12, "string"),
        seen=pd.Timestamp("2020-01-01", tz="Europe/Oslo"),
    )
    visits["bili.1"] = 1.5
    (visits.set_index(index) if index else visits[2:]).to_parquet(tmp_path / "a", row_group_size=9)
    expected, text = (
        pd.read_parquet(tmp_path / "a"),
        dict.fromkeys(["sex", "site", "note"], "string"),
    )
    found = parquet.read_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(
        found.astype(text), expected.astype(text), check_column_type=False
    )


def test_repeated_text_is_held_once(study, tmp_path):
    note = pa.DictionaryArray.from_arrays(np.zeros(4800, "i4"), ["x" * 10_000])
    table = pa.Table.from_pandas(pd.concat([study] * 100, ignore_index=True))
    pq.write_table(table.append_column("note", note), tmp_path / "a", store_schema=False)
    before = pa.total_allocated_bytes()
    notes = parquet.read_parquet(tmp_path / "a")["note"]
    assert pa.total_allocated_bytes() - before < 1_000_000
    assert notes.iloc[0] is notes.iloc[-1]
    assert notes.iloc[0] == "x" * 10_000


def test_a_small_file_whose_table_cannot_fit_in_memory(study, read, tmp_path, monkeypatch):
    pq.write_table(pa.table(dict.fromkeys(study, np.zeros(200_000))), tmp_path / "a.parquet")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**22))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    with pytest.raises(InputError, match=r"200,000 rows, .* at least 9 MiB .* 4 MiB are free"):
        read(tmp_path / "a.parquet")
