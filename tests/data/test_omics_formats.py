"""GEO, SomaScan, Matrix Market and AnnData give what a plain table of their values gives."""

import csv
import gzip
import io

import anndata
import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from lamb_long import InputError
from lamb_long.data import prepare, prepare_new
from lamb_long.data.reading import limits

FEATURES = ["bili", "alb"]
NAMES = [f"GSM{k}" for k in range(48)]


@pytest.fixture
def sheet(study):
    return study[["id", "day"]].assign(sample=NAMES)[::-1]


def series_rows(study):
    ids, days = ([f'"{key}: {value}"' for value in study[key]] for key in ("id", "day"))
    # The first sample has its characteristics in another order.
    ids[0], days[0] = days[0], ids[0]
    return [
        ["!Series_title", '"A "quoted" title, with commas; and more"'],
        *[["!Series_contributor", '"A,,B"']] * 120,
        [],
        ["!Sample_title", *(f'"visit {k}"' for k in range(48))],
        ["!Sample_geo_accession", *(f'"{name}"' for name in NAMES)],
        ["!Sample_characteristics_ch1", *ids],
        ["!Sample_characteristics_ch1", *days],
        ["!Sample_characteristics_ch1", *['"arm: A; batch: 1"', '"arm: B; batch: 1"'] * 24],
        ["!series_matrix_table_begin"],
        ['"ID_REF"', *(f'"{name}"' for name in NAMES)],
        *([f'"{name}"', *map(str, study[name])] for name in FEATURES),
        ["!series_matrix_table_end"],
    ]


def adat_rows(study):
    titles, gap = ["SampleId", "SampleType", "RowCheck", "id", "day"], [""] * 5
    return [
        ["^HEADER"],
        ["!Version", "1.2"],
        ["^COL_DATA"],
        ["!Name", "SeqId", "Target", "Type"],
        ["^ROW_DATA"],
        ["!Name", *titles],
        ["^TABLE_BEGIN"],
        [*gap, "SeqId", "bili", "2171-12", "alb"],
        [*gap, "Target", "5'-nucleotidase, \"cytosolic", "", "Albumin"],
        [*gap, "Type", "Protein", "Hybridization Control Elution", "Protein"],
        [*titles, "", "", "", ""],
        ["170261", "Calibrator", "PASS", "pool", "0", "", "900.1", "5.5", "800.2"],
        *(
            [NAMES[k], "Sample", "PASS" if k else "FLAG", id, str(day), "", str(b), str(k), str(a)]
            for k, id, day, b, a in study.itertuples()
        ),
    ]


def tabs(rows, end="\n"):
    return "".join("\t".join(row) + end for row in rows)


def from_a_spreadsheet(rows, sep, mark="."):
    text, width = io.StringIO(), max(map(len, rows))
    cells = [[cell.strip('"').replace(".", mark) for cell in row] for row in rows]
    csv.writer(text, delimiter=sep).writerows(row + [""] * (width - len(row)) for row in cells)
    return text.getvalue().encode("utf-8-sig")


SAVED = {
    "plain": lambda rows: tabs(rows).encode(),
    "gzip": lambda rows: gzip.compress(tabs(rows).encode()),
    "windows": lambda rows: tabs(rows, "\r\n").encode("utf-16"),
    "title": lambda rows: tabs([["Study 7, final"], [], *rows]).encode(),
    "padded": lambda rows: from_a_spreadsheet(rows, "\t"),
    "commas": lambda rows: from_a_spreadsheet(rows, ","),
    "decimal commas": lambda rows: from_a_spreadsheet(rows, ";", ","),
}


@pytest.fixture
def saved(tmp_path):
    def write(rows, how="plain"):
        (tmp_path / "a.txt").write_bytes(SAVED[how](rows))
        return tmp_path / "a.txt"

    return write


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("rows", [series_rows, adat_rows])
def test_with_their_own_annotations_or_a_sheet(rows, how, study, sheet, saved, read, same):
    path = saved(rows(study), how)
    for panel in (read(path), read(path, samples=sheet)):
        same(panel, study)
        assert not panel.warnings()
    assert prepare_new(panel.schema, path, samples=sheet).fingerprint() == panel.fingerprint()


def test_characteristics_select_samples_and_are_offered(study, saved, read, same):
    path = saved(series_rows(study))
    same(read(path, where={"arm": "A"}), study[::2])
    with pytest.raises(InputError, match=r"'patient'.* Choose from 'day', 'id', 'arm', 'batch'"):
        read(path, id="patient")


def test_a_series_without_values_is_a_sheet_for_its_supplement(study, saved, read, same):
    rows = series_rows(study)
    path = saved(rows[:-3] + rows[-1:])
    with pytest.raises(InputError, match=r"has no values.* samples="):
        read(path)
    supplement = study[FEATURES].set_axis([f"visit {k}" for k in range(48)])[::-1].T
    same(read(supplement, samples=path), study)


def test_an_edited_series(study, sheet, saved, read, same):
    rows = series_rows(study)
    same(read(saved(rows), samples=sheet, read_options={"skip_rows": len(rows) - 4}), study)
    turned = [[row[0], *row[:0:-1]] for row in rows[-4:-1]]
    same(read(saved(rows[:-4] + turned + rows[-1:])), study[::-1])
    assert "cut short" in read(saved(rows[:-2])).cautions[0]
    with pytest.raises(InputError, match="Keep one series"):
        read(saved(rows + rows))
    with pytest.raises(InputError, match="'alb' is empty or repeated"):
        read(saved(rows[:-1] + rows[-2:]))
    del rows[-7][3]
    with pytest.raises(InputError, match=r"Line 126 .* describes 47 samples"):
        read(saved(rows))


def test_an_adat_says_what_it_leaves_out(study, saved, read):
    rows = adat_rows(study)
    notes = " ".join(read(saved(rows)).notes)
    for part in ("Elution'): 1 reagent", "('Calibrator'): 1 sample", "FLAG in sample GSM0"):
        assert part in notes
    with pytest.raises(InputError, match="SomaScan ADAT file, but lacks"):
        read(saved(rows[:7] + rows[8:]))
    with pytest.raises(InputError, match=r"Line 60 .* has 7 cell"):
        read(saved([*rows[:-1], rows[-1][:-2]]))


@pytest.mark.parametrize(
    ("files", "turned"),
    [
        (("matrix.mtx", "genes.tsv", "barcodes.tsv"), True),
        (("GSE1_matrix.mtx.gz", "GSE1_features.tsv.gz", "GSE1_barcodes.tsv.gz"), True),
        (("counts.mtx", "counts.genes.txt", "counts.barcodes.txt"), False),
    ],
)
def test_matrix_market(files, turned, study, sheet, read, same, tmp_path, monkeypatch):
    def write(name, content):
        (tmp_path / name).write_bytes(gzip.compress(content) if ".gz" in name else content)

    study.loc[3, "bili"] = 0
    values, text, path = study[FEATURES].to_numpy(), io.BytesIO(), tmp_path / files[0]
    mmwrite(text, sparse.coo_array(values.T if turned else values), comment="made for a test")
    write(files[0], text.getvalue())
    write("other_features.tsv", b"x\ny\n")
    with pytest.raises(InputError, match=r"Matrix Market .* names its features.*\.h5ad"):
        read(path, samples=sheet)
    write(files[1], b"bili\tB\tGene Expression\nalb\tA\tGene Expression\n")
    write(files[2], "\r\n".join(["barcode", *NAMES]).encode())
    with pytest.raises(InputError, match=r"has 49\. .* no header"):
        read(path, samples=sheet)
    write(files[2], "\r\n".join(NAMES).encode())
    same(read(path, samples=sheet), study)
    assert sorted(prepare(path, id=None, time=None).ids) == sorted(NAMES)
    with pytest.raises(InputError, match="samples="):
        read(path)
    write(files[0], text.getvalue().replace(b"real", b"integer"))
    write(files[1], b"bili;B\nalb;A\n")
    same(read(path, samples=sheet), study)
    write(files[0], text.getvalue().replace(b".", b","))
    with pytest.raises(InputError, match=r"Line 4 .* after a point"):
        read(path, samples=sheet)
    monkeypatch.setattr(limits, "MOST_CELLS", 95)
    with pytest.raises(InputError, match="48 x 2 cells"):
        read(path, samples=sheet)


@pytest.fixture
def annotated(study):
    def make(X=None, **parts):
        obs = study[["id", "day"]].set_axis(NAMES).astype({"id": "category"})
        return anndata.AnnData(X, obs, pd.DataFrame(index=FEATURES), **parts)

    return make


def each_form(data, path):
    """In memory, as a file, and backed by it."""
    data.write_h5ad(path)
    yield from (data, path)
    backed = anndata.read_h5ad(path, backed="r")
    yield backed
    assert backed.file.is_open
    backed.file.close()


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_layers_without_x_and_raw(kind, study, annotated, read, same, tmp_path):
    values, path = study[FEATURES].to_numpy(), tmp_path / "a.h5ad"
    data = annotated(layers={"counts": kind(values)})
    for form in each_form(data, path):
        same(read(form), study)
    data.layers["twice"] = kind(2 * values)
    for form in each_form(data, path):
        with pytest.raises(InputError, match=r"no X.* 'counts', 'twice'.*--sheet counts"):
            read(form)
        same(read(form, read_options={"sheet": "counts"}), study)
    data = annotated(kind(values))
    data.raw = data
    for form in each_form(data[:, ["alb"]].copy(), path):
        same(read(form), study.drop(columns="bili"))
        same(read(form, read_options={"sheet": "raw"}), study)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_dask_lazy_and_backed_views(kind, study, annotated, read, same, tmp_path):
    values = study[FEATURES].to_numpy()
    same(read(annotated(dask.array.from_array(values, (10, 2)).map_blocks(kind))), study)
    annotated(kind(values)).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        same(read(anndata.experimental.read_lazy(file)), study)
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    same(read(backed[8:]), study[8:])
    assert backed.file.is_open
    backed.file.close()


def test_a_matrix_is_not_loaded_unless_it_is_chosen_and_fits(
    study, annotated, read, same, tmp_path, monkeypatch
):
    annotated(study[FEATURES].to_numpy()).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "r+") as file:
        file["layers"].create_dataset("vast", (10**9, 10**5), "f8", chunks=(10, 10))
    same(read(tmp_path / "a.h5ad"), study)
    with pytest.raises(InputError, match="1,000,000,000 x 100,000 cells"):
        read(tmp_path / "a.h5ad", read_options={"sheet": "vast"})
    lazy = dask.array.zeros((48, 2)).map_blocks(lambda block: 1 / 0, meta=np.zeros((0, 0)))
    monkeypatch.setattr(limits, "ROW_BYTES", 2**50)
    with pytest.raises(InputError, match="MiB of memory"):
        read(annotated(lazy))
