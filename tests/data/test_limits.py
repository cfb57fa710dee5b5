"""Tables past a limit are refused before their cells are read."""

import gzip
import zipfile

import anndata
import pandas as pd
import pytest
from scipy import sparse

from lamb_long import InputError
from lamb_long.data.reading import limits


def test_a_huge_file(read, tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MOST_BYTES + 1)  # A hole, which takes no space.
    with pytest.raises(InputError, match="the limit is 4,096 MiB"):
        read(tmp_path / "a.csv")


def test_a_file_that_unpacks_too_far(study, read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 2**20)
    text = study.to_csv(index=False).encode()
    (tmp_path / "a.gz").write_bytes(gzip.compress(text) + gzip.compress(b"\n" * 2**21))
    study.to_excel(tmp_path / "a.xlsx", index=False)
    assert len(read(tmp_path / "a.xlsx").ids) == 12
    with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED) as book:
        book.writestr("padding", b" " * 2**22)
    for name in ("a.gz", "a.xlsx"):
        with pytest.raises(InputError, match="unpacks to over"):
            read(tmp_path / name)


def test_too_many_columns_or_too_long_a_line(read, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("id,day" + ",x" * limits.MOST_COLUMNS)
    with pytest.raises(InputError, match="200,002 columns, and the limit is 200,000"):
        read(tmp_path / "a.csv")
    monkeypatch.setattr(limits, "MOST_LINE_LENGTH", 1000)
    with pytest.raises(InputError, match=r"Line 1 .* limit of 1,000 characters"):
        read(tmp_path / "a.csv")


def test_too_many_cells(study, read, tmp_path, monkeypatch):
    names = pd.DataFrame(index=pd.RangeIndex(50_000).astype(str))
    with pytest.raises(InputError, match="50,000 x 50,000 cells"):
        read(anndata.AnnData(sparse.csr_matrix((50_000, 50_000)), names, names))
    monkeypatch.setattr(limits, "MOST_CELLS", 100)
    study.to_parquet(tmp_path / "a.parquet")
    study.to_stata(tmp_path / "a.dta", write_index=False)
    for name in ("a.parquet", "a.dta"):
        with pytest.raises(InputError, match="48 x 4 cells"):
            read(tmp_path / name)
