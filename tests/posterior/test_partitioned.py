"""Prediction from a Parquet folder or a Dask frame must equal that from the whole table."""

import dask.dataframe as dd
import numpy as np
import pytest

import lamb_long as ll
from lamb_long.data.reading import partitions
from lamb_long.posterior import assignment
from tests.support import studies

#: Few visits and no marker leave the probabilities well away from 0 and 1.
NEW = studies.simulate(seed=1, sizes=(8, 8, 8))[0].iloc[::2][["id", "day", "weight", "idle"]]
NEW = NEW.assign(year=NEW["day"] // 200, site=np.where(NEW["id"] < "008", "a", "b"))
pytestmark = pytest.mark.filterwarnings("ignore:.*The new data have no measurement")


@pytest.fixture(autouse=True)
def small_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "CELLS_AT_ONCE", 140)


@pytest.fixture
def check(gaussian_fit):
    def check(data, whole=NEW, **options):
        found, expected = (gaussian_fit.predict(each, **options) for each in (data, whole))
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert found.attrs == expected.attrs

    return check


@pytest.mark.parametrize("by", ["site", "year", "id"])
def test_a_folder_whose_files_may_divide_subjects(check, by, tmp_path, monkeypatch):
    named, sizes, prepare = NEW.assign(id="p" + NEW["id"]), [], assignment.prepare_new
    named.sample(frac=1, random_state=0).to_parquet(tmp_path / "new", partition_cols=[by])
    monkeypatch.setattr(
        assignment, "prepare_new", lambda s, d, **o: sizes.append(len(d)) or prepare(s, d, **o)
    )
    check(tmp_path / "new", named)
    assert sum(sizes[:-1]) == len(NEW)
    assert max(sizes[:-1]) < len(NEW) / 2


def test_folders_of_ids_that_look_alike(check, tmp_path):
    alike = NEW.assign(id=NEW["id"].replace("020", "7"))
    alike.to_parquet(tmp_path / "new", partition_cols=["id"])
    with pytest.warns(ll.LambLongWarning, match="look alike .* '007' and '7'"):
        check(tmp_path / "new", alike)


def test_a_column_that_only_later_files_have(check, tmp_path):
    NEW[:36].drop(columns="idle").to_parquet(tmp_path / "1.parquet", row_group_size=10)
    NEW[36:].to_parquet(tmp_path / "2.parquet", row_group_size=10)
    with pytest.warns(ll.LambLongWarning, match=r"In \d of \d partitions: .*'idle'"):
        check(tmp_path, NEW.assign(idle=NEW["idle"].mask(np.arange(len(NEW)) < 36)))


def test_partitions_with_no_selected_row(check, tmp_path):
    NEW.to_parquet(tmp_path / "1.parquet")
    with pytest.warns(ll.LambLongWarning, match="Nobody was assigned|Left out"):
        check(tmp_path, where={"site": "a"})


def test_bad_rows_are_named_by_their_file(gaussian_fit, tmp_path):
    NEW[:30].to_parquet(tmp_path / "1.parquet")
    for column, value, message in [("id", None, "no subject id"), ("idle", np.inf, "infinite")]:
        later = NEW[30:].reset_index(drop=True)
        later.loc[11, column] = value
        later.to_parquet(tmp_path / "2.parquet", row_group_size=10)
        with pytest.raises(ll.InputError, match=rf"{message}.*'2.parquet', 12"):
            gaussian_fit.predict(tmp_path)


def test_folders_that_cannot_be_used(gaussian_fit, tmp_path):
    with pytest.raises(ll.InputError, match="holds no Parquet file"):
        gaussian_fit.predict(tmp_path)
    NEW.rename(columns={"id": "ids"}).to_parquet(tmp_path / "1.parquet")
    with pytest.raises(ll.InputError, match=r"no column 'id'.*'ids'"):
        gaussian_fit.predict(tmp_path)
    with pytest.raises(ll.InputError, match="sample sheet"):
        gaussian_fit.predict(tmp_path, samples=NEW)
    (tmp_path / "notes.txt").write_text("exported on Monday")
    with pytest.raises(ll.InputError, match=r"only complete Parquet files"):
        gaussian_fit.predict(tmp_path)


def test_dask_frames_on_a_local_cluster(check, dask_cluster):
    from dask.distributed import Client, get_task_stream

    with Client(dask_cluster), get_task_stream() as stream:
        check(dd.from_pandas(NEW.sort_values("day"), npartitions=3, sort=False))
        check(dd.from_pandas(NEW.set_index("id"), npartitions=3))
    assert sum("_assign_part" in str(task["key"]) for task in stream.data) == 6
