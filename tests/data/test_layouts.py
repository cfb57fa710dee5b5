"""Each layout gives what the plain table gives, in the fit and for new subjects."""

import sys

import anndata
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from lamb_long import InputError
from lamb_long.data import Panel, prepare, prepare_new
from tests.data.test_panel import quick

VISIT = np.tile(np.arange(4), 12)


def side_by_side(study, name, labels, stubs=("bili", "alb")):
    columns = {
        name.format(stub, label): study[stub][k::4].to_numpy()
        for stub in stubs
        for k, label in enumerate(labels)
    }
    return pd.DataFrame({"id": study["id"].unique(), **columns})


@pytest.mark.parametrize(
    ("name", "labels", "times"),
    [
        ("{}_{}", ["bl", "m3", "m6", "m12"], [0, 3, 6, 12]),
        ("{}.{}", [1, 2, 3, 10], [1, 2, 3, 10]),
        ("{}{}", ["00", "06", "12", "24"], [0, 6, 12, 24]),
        ("{}{}", ["BL", "V1", "V2", "V3"], [0, 1, 2, 3]),
        ("{}_{}", ["baseline", "week_4", "week_8", "week_52"], [0, 4, 8, 52]),
        ("{} ({})", ["Baseline", "2 weeks", "Day 30", "1y"], [0, 14, 30, 365.25]),
        ("{1}_{0}", ["T1", "T2", "T3", "T4"], [1, 2, 3, 4]),
        ("{}_{}", [-7, 0, 0.5, 1.5], [-7, 0, 0.5, 1.5]),
        ("{1}_{0}", ["baseline_arm_1", "y1_arm_1", "y2_arm_1", "y4_arm_1"], [0, 1, 2, 4]),
        ("{1}{0}", ["w1", "w2", "w3", "w4"], [1, 2, 3, 4]),
    ],
)
def test_visits_side_by_side(name, labels, times, study, read, same):
    table = side_by_side(study, name, labels).assign(age=np.arange(12) ** 2, site="A")
    plain = study.assign(day=np.take(times, VISIT), age=np.repeat(np.arange(12) ** 2, 4))
    panel = read(table, covariates=["age"])
    same(panel, plain, covariates=["age"])
    assert panel.cautions == ()
    assert "Unused columns of the table: 'site'." in panel.notes

    one_visit = table[["id", "age", name.format("alb", labels[1])]][:1]
    new = prepare_new(panel.schema, one_visit)
    assert (new.time.tolist(), new.value.tolist()) == ([times[1]], [study["alb"][1]])


@quick
@given(
    st.lists(
        st.sampled_from(["IL6", "vit_d", "walk_time", "CD4.T", "x 1"]), min_size=2, unique=True
    ),
    st.sampled_from(["{}_{}", "{}.{}", "{1}_{0}"]),
    st.sampled_from([["1", "2", "3", "4"], ["T0", "T1", "T2", "T3"], ["bl", "3m", "6m", "9m"]]),
    st.randoms(use_true_random=False),
)
def test_odd_stems_in_any_order_keep_their_values(study, read, stubs, name, labels, random):
    study = study.assign(**{stub: study["bili"] + k for k, stub in enumerate(stubs)})
    table = side_by_side(study, name, labels, stubs)
    panel = read(table[random.sample(list(table), len(table.columns))], transform="none")
    found = {
        f.name: panel.value[panel.rows(k)].tolist() for k, f in enumerate(panel.schema.features)
    }
    assert found == {stub: study[stub].tolist() for stub in stubs}


def test_each_visit_has_its_own_date(study, read, same):
    study["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(study["day"], "D")
    table = side_by_side(study, "{}_{}", ["1", "2", "3", "last"], ["day", "bili", "alb"])
    panel = read(table.assign(day_birth=pd.Timestamp("1960-05-01")).drop(columns="alb_2"))
    same(panel, study.assign(alb=study["alb"].where(VISIT != 1)))
    assert "Unused columns of the table: 'day_birth'." in panel.notes


def test_no_visit_is_lost_or_guessed(study, read, same):
    table = side_by_side(study, "{}_{}", ["m0", "m3", "m6", "exit"])
    with pytest.raises(InputError, match=r"time is not known \('exit'\)"):
        read(table)
    times = {"m0": 0, "m3": 3, "m6": 6, "exit": 8}
    same(read(table, visit_times=times), study.assign(day=np.take([0, 3, 6, 8], VISIT)))
    with pytest.raises(InputError, match="column 'bili' beside others"):
        read(table.rename(columns={"bili_m0": "bili"}))
    slips = table.rename(columns={"bili_m3": "billi_m3", "alb_m6": "ALB_M6"})
    assert "'billi_m3', 'ALB_M6'. If they belong" in read(slips, visit_times=times).cautions[0]
    table = table.astype({"alb_m3": object})
    table.loc[5, "alb_m3"] = "lost"
    with pytest.raises(InputError, match=r"'alb'.*'lost'.* row 5 \(m3\)"):
        read(table, visit_times=times)
    options = {"na_values": {"alb_m3": "lost"}}
    assert len(read(table, visit_times=times, read_options=options).value) == 95


def test_visits_as_columns_and_features_as_rows(study, read, same):
    rows = study.assign(day=np.take(["Baseline", "Week 2", "Week 4", "Week 6"], VISIT))
    table = rows.melt(["id", "day"]).pivot(index=["id", "variable"], columns="day", values="value")
    panel = read(table, names_from="variable", values_from="result", features=["bili", "alb"])
    same(panel, study.assign(day=2 * VISIT))


def test_labelled_codes_side_by_side(study, read, tmp_path):
    table = side_by_side(study.assign(pain=[3, 1, 2] * 16), "{}_{}", "1234", ["bili", "pain"])
    labels = {f"pain_{k}": {1: "none", 2: "mild", 3: "bad"} for k in "1234"}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels)
    panel = read(tmp_path / "a.sav", families={"pain": "ordinal"})
    assert panel.schema.features[1].levels == ("none", "mild", "bad")
    assert panel.value[48:].tolist() == [2, 0, 1] * 16


@pytest.mark.parametrize("name", ["S{:03d}", "sample_{}", "P{0}_T{1}", "{}"])
def test_a_matrix_is_not_taken_for_visits(name, read):
    names = [name.format(k // 4 if "T" in name else k, k % 4) for k in range(48)]
    matrix = pd.DataFrame(np.arange(480).reshape(10, 48), columns=names).assign(id=[*"abcdefghij"])
    with pytest.raises(InputError, match="samples="):
        read(matrix)


@pytest.fixture
def omics(study):
    names = pd.Index([f"S{k}" for k in range(48)], name="sample")
    return study[["bili", "alb"]].set_axis(names), study[["id", "day"]].set_axis(names)[::-1]


FORMS = {
    "samples as rows": lambda m: m.to_csv(),
    "features as rows": lambda m: m.T.to_csv(),
    "biom": lambda m: "# Constructed from biom file\n#OTU ID" + m.T.to_csv(sep="\t"),
    "decimal commas": lambda m: m.T.to_csv(sep=";", decimal=","),
    "R": lambda m: m.T.to_csv(sep=" ", quoting=2, index_label=False),
    "R without quotes": lambda m: m.to_csv(sep=" ", index_label=False),
    "row numbers": lambda m: m.T.rename_axis("gene").reset_index().to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_matrix_file_and_its_sample_sheet(form, study, omics, read, same, tmp_path):
    matrix, sheet = omics
    (tmp_path / "m.txt").write_text(FORMS[form](matrix))
    text = sheet.assign(day=sheet["day"] + 0.5).to_csv(sep="\t")
    (tmp_path / "s.tsv").write_text(text.replace("\n", "\n#q2:types\tcategorical\tnumeric\n", 1))
    panel = read(tmp_path / "m.txt", samples=tmp_path / "s.tsv")
    same(panel, study.assign(day=study["day"] + 0.5))
    assert (panel.cautions, len(panel.excluded)) == ((), 0)
    assert "Skipped as a comment in s.tsv: line 2." in panel.notes


def test_matrices_in_memory(study, omics, read, same):
    matrix, sheet = omics
    for data in (matrix, matrix.T, matrix.assign(id=sheet["id"]).reset_index()):
        for samples in (sheet, sheet.reset_index()):
            same(read(data, samples=samples), study)
    numbered = matrix.set_axis(range(101, 149)).T
    same(read(numbered, samples=study[["id", "day"]].assign(tube=range(101, 149))), study)
    new = prepare_new(read(matrix, samples=sheet).schema, matrix.T[["S5"]], samples=sheet)
    assert new.value.tolist() == matrix.loc["S5"].tolist()
    assert prepare(matrix.T, id=None, time=None, samples=sheet).ids[:2].tolist() == ["S0", "S1"]


def test_samples_that_do_not_match(omics, read):
    matrix, sheet = omics
    panel = read(matrix[1:].T.assign(taxonomy="k__Bacteria"), samples=sheet[1:])
    assert panel.excluded["name"].tolist() == ["S47", "S0"]
    blank = read(matrix, samples=sheet.mask(sheet.index.to_series() == "S5", axis=0))
    assert blank.excluded.to_numpy().tolist() == [["sample", "S5", "no subject id"]]
    for data, samples, message in [
        (matrix, sheet.rename("X{}".format), "Write the names in the same way"),
        (matrix, pd.concat([sheet, sheet[:1]]), "'S47' appear more than once"),
        (matrix.T.set_axis(["a", None]), sheet, "Features need names"),
        (matrix.assign(day=1), sheet, "'day' .* is in both"),
    ]:
        with pytest.raises(InputError, match=message):
            read(data, samples=samples)


def test_anndata(study, omics, read, same, tmp_path, monkeypatch):
    matrix, sheet = omics
    obs = sheet[::-1].astype({"id": "category"})
    data = anndata.AnnData(sparse.csr_matrix(matrix), obs, pd.DataFrame(index=matrix.columns))
    data.layers["twice"] = 2 * matrix.to_numpy()
    data.write_h5ad(tmp_path / "a.h5ad")
    for source in (data, tmp_path / "a.h5ad"):
        same(read(source), study)
        twice = read(source, read_options={"sheet": "twice"})
        same(twice, study.assign(bili=2 * study["bili"], alb=2 * study["alb"]))
    del data.layers["twice"]
    assert "read options (sheet) do not suit" in prepare_new(twice.schema, data).cautions[0]
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(InputError, match=r"lamb-long\[h5ad\]"):
        read(tmp_path / "a.h5ad")


@pytest.mark.parametrize("timed", [True, False])
def test_a_sheet_a_visit(timed, study, read, same, tmp_path):
    path, names = tmp_path / "a.xlsx", ["Baseline", "Month 3", "Month 6", "Month 9"]
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A trial"]}).to_excel(book, sheet_name="Cover", index=False)
        for k, name in enumerate(names):
            part = study[k::4].drop(columns=[] if timed else "day")
            part.iloc[:, :: (-1) ** k].to_excel(book, sheet_name=name, index=False)
    plain = study if timed else study.assign(day=3 * VISIT)
    panel = read(path, read_options={"sheet": "all"})
    same(panel, plain)
    same(read(path, read_options={"sheet": names[:3]}), plain[VISIT < 3])
    saved = Panel.from_dataset(panel.to_dataset())
    assert prepare_new(saved.schema, path).fingerprint() == panel.fingerprint()


def test_stacked_sheets_with_other_columns_get_a_warning(study, read, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        study[:24].to_excel(book, sheet_name="A", index=False)
        study[24:].rename(columns={"alb": "albumin"}).to_excel(book, sheet_name="B", index=False)
    (caution,) = read(tmp_path / "a.xlsx", read_options={"sheet": "all"}).cautions
    assert "'A' lacks 'albumin'; 'B' lacks 'alb'" in caution


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_other_workbooks(suffix, study, read, same, tmp_path):
    path = tmp_path / f"a.{suffix}"
    study["id"] = np.repeat(np.arange(12), 4)
    study["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(study["day"], "D")
    study.loc[3, "alb"] = study.loc[6, "day"] = None
    if suffix == "ods":
        study.to_excel(path, engine="odf", index=False, startrow=2, startcol=1)
    else:
        sheet = (book := xlwt.Workbook()).add_sheet("Data")
        styles = {True: xlwt.easyxf(num_format_str="yyyy-mm-dd"), False: xlwt.easyxf()}
        for row, cells in enumerate([study.columns, *study.itertuples(index=False)], 2):
            for column, cell in enumerate(cells, 1):
                if pd.notna(cell):
                    sheet.write(row, column, cell, styles[isinstance(cell, pd.Timestamp)])
        book.save(path)
    panel = read(path)
    same(panel, study)
    assert panel.excluded.to_numpy().tolist() == [["row", "10", "no time"]]


@pytest.mark.parametrize("sep", [" ", "\t", ","])
@pytest.mark.parametrize("names", [range(1, 49), [f"tube {k}" for k in range(48)]])
def test_write_table_of_r(sep, names, study, read, same, tmp_path):
    study.set_axis(map(str, names)).to_csv(
        tmp_path / "a.txt", sep=sep, quoting=2, index_label=False
    )
    same(read(tmp_path / "a.txt"), study)


def test_a_header_may_begin_with_a_hash(tmp_path):
    (tmp_path / "a.csv").write_text("# made by, say, a script\n# x,y\n1.5,2\n2.5,7\n4.5,3\n")
    assert prepare(tmp_path / "a.csv", id=None, time=None).value.tolist() == [
        1.5,
        2.5,
        4.5,
        2,
        7,
        3,
    ]


def test_a_decimal_comma_in_every_row_is_no_row_name(read, tmp_path):
    (tmp_path / "a.csv").write_text("id,day,y\n1,0,2,5\n2,0,3,5\n")
    with pytest.raises(InputError, match="has 4 cell"):
        read(tmp_path / "a.csv")
