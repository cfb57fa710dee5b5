"""Files as people save them give the clean result, or a message that names the cause."""

import gzip
import sys
import unicodedata

import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

from lamb_long import InputError


@pytest.fixture(params=["visit", "measurement"])
def layout(request, visits):
    if request.param == "visit":
        return visits, {}
    rows = visits.melt(["id", "day", "age", "sex"], var_name="test", value_name="result")
    return rows, {"names_from": "test", "values_from": "result"}


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def each_line(frame, change, **options):
    return "".join(change(line) + "\n" for line in csv(frame, **options).splitlines())


def commas(frame, sep):
    return csv(frame.map(lambda x: str(x).replace(".", ",")), sep=sep)


SAME = {
    "plain": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "semicolons": lambda f: csv(f, sep=";"),
    "bars": lambda f: csv(f, sep="|"),
    "spaces": lambda f: csv(f, sep=" "),
    "declared separator": lambda f: "sep=:\n" + csv(f, sep=":"),
    "byte-order mark": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda f: csv(f).encode("utf-16-be"),
    "utf-32": lambda f: csv(f).encode("utf-32"),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "windows lines": lambda f: csv(f).replace("\n", "\r\n") + "\x1a",
    "old mac lines": lambda f: csv(f).replace("\n", "\r"),
    "no last line break": lambda f: csv(f).rstrip(),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", csv(f)),
    "all quoted": lambda f: csv(f, quoting=1),
    "padded quotes": lambda f: csv(f, quoting=1).replace(",", " , "),
    "no-break spaces": lambda f: csv(f).replace(",", "\xa0,").replace(" ", "\xa0"),
    "minus sign": lambda f: csv(f).replace("-", "−"),
    "decimal commas": lambda f: commas(f, ";"),
    "quoted decimal commas": lambda f: commas(f, ","),
    "title rows": lambda f: "Trial export\nid,2024-01-31\n\n" + csv(f),
    "group header": lambda f: "Patient,,,,Results,\n" + csv(f),
    "empty rows": lambda f: each_line(f, lambda line: line + "\n\n,,,"),
    "empty columns": lambda f: each_line(f, lambda line: f",{line},,"),
    "row numbers": lambda f: f.to_csv(),
    "ids with a point": lambda f: csv(f.astype({"id": float})),
}


def save(tmp_path, content, name="data.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("kind", SAME)
def test_text_gives_the_clean_result(kind, layout, prep, tmp_path):
    frame, options = layout
    panel = prep(save(tmp_path, SAME[kind](frame)), **options)
    assert panel.fingerprint() == prep(frame, **options).fingerprint()


def with_cell(frame, text):
    frame = frame.astype({"bili": object})
    frame.loc[2, "bili"] = text
    return csv(frame)


REFUSED = {
    "code page": (lambda f: csv(f).encode("cp1252"), r"Line \d+ .* not utf-8.*--encoding cp1252"),
    "binary": (lambda f: b"id,day\n\x00\x01\x02" + bytes(range(1, 99)), "line 2 has binary"),
    "empty": (lambda f: "", "nothing in data.csv"),
    "header only": (lambda f: csv(f[:0]), "no rows under the header"),
    "cut short": (lambda f: csv(f) + "13,4,50", "Line 26 .* 3 cell"),
    "extra cell": (lambda f: with_cell(f, "X").replace("X", "1,5"), "Line 4 .* 9 cell"),
    "open quote": (lambda f: with_cell(f, "X").replace("X", '"1.5'), "Line 4 .* quote"),
    "totals": (lambda f: csv(f) + "Total,9,9,f,9,9,no,Zürich\n", "Line 26 .* summary"),
    "repeated header": (lambda f: csv(f) + csv(f), "'day' has text.* line 26"),
    "units row": (lambda f: csv(f).replace("\n", "\n,d,y,,mg,,,\n", 1), "line 2 "),
    "two columns alike": (lambda f: csv(f).replace("cells", "bili"), "Columns 5, 6 .* 'bili'"),
    "unnamed column": (lambda f: csv(f).replace("cells", ""), "Column 6 .* no name"),
    "header case": (lambda f: csv(f.rename(columns=str.upper)), "Did you mean 'ID'"),
    "limit": (lambda f: "Title\n\n" + with_cell(f, "<LOD"), r"'bili'.*'<LOD'.* line 6 of data.csv"),
    "spreadsheet error": (lambda f: with_cell(f, "#DIV/0!"), "#DIV/0!.* line 4"),
    "brackets": (lambda f: with_cell(f, "(0.5)"), r"\(0.5\).* line 4"),
    "full-width digits": (lambda f: with_cell(f, "１.５"), "１.５.* line 4"),
    "mixed marks": (lambda f: with_cell(f, "1,5"), "'1,5'.* line 4.*--decimal"),
    "old workbook": (lambda f: b"\xd0\xcf\x11\xe0 and so on", r"Excel \(.xlsx\)"),
    "damaged workbook": (lambda f: b"PK\x03\x04 and so on", "cannot be read"),
    "damaged parquet": (lambda f: f.to_parquet()[:200], "cannot be read"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_message_names_the_cause(kind, visits, prep, tmp_path):
    write, message = REFUSED[kind]
    with pytest.raises(InputError, match=message):
        prep(save(tmp_path, write(visits)))


@pytest.mark.parametrize("mark", [".", ",", "\xa0", "'"])
def test_thousands_are_not_guessed(mark, visits, prep, tmp_path):
    visits = visits.drop(columns="bili")
    written = visits.assign(cells=[f"{x:,}".replace(",", mark) for x in visits["cells"]])
    path = save(tmp_path, csv(written, sep=";"))
    options = {"thousands": mark.replace("\xa0", " ")}
    with pytest.raises(InputError, match=r"'cells'.*thousands") as refusal:
        prep(path)
    assert f"read_options={options}" in str(refusal.value)
    panel = prep(path, read_options=options)
    assert panel.fingerprint() == prep(visits).fingerprint()


def test_options_settle_a_file(visits, prep, tmp_path):
    content = ('A "title\n' + with_cell(visits, -999).replace(",", ":")).encode("cp1252")
    options = {"encoding": "cp1252", "sep": ":", "skip_rows": 1, "na_values": [-999]}
    panel = prep(save(tmp_path, content), read_options=options)
    visits.loc[2, "bili"] = None
    assert panel.fingerprint() == prep(visits).fingerprint()


@pytest.mark.parametrize(
    "options", [{"seperator": ";"}, {"sep": ";;"}, {"encoding": "utf-9"}, {"skip_rows": -1}]
)
def test_bad_read_options(options, visits, prep):
    with pytest.raises(InputError, match=next(iter(options))):
        prep(visits, read_options=options)


def test_choices_are_noted(visits, prep, tmp_path):
    notes = " ".join(prep(save(tmp_path, "Title\n" + commas(visits, ";"))).notes)
    assert "is line 2" in notes
    assert "decimal commas" in notes


def test_missing_file_and_wrong_type(prep, tmp_path):
    with pytest.raises(InputError, match="not an existing file"):
        prep(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        prep(tmp_path)
    with pytest.raises(InputError, match="got list"):
        prep([1, 2])


def test_workbook_with_a_cover_sheet_and_an_offset(layout, prep, tmp_path):
    frame, options = layout
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["A trial"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=2)
    panel = prep(tmp_path / "data.xlsx", **options)
    assert panel.fingerprint() == prep(frame, **options).fingerprint()


def test_workbook_with_two_tables(visits, prep, tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        visits.drop(columns=["age", "sex"]).to_excel(book, sheet_name="Visits", index=False)
        visits[["id", "age", "sex"]][::3].to_excel(book, sheet_name="People", index=False)
    with pytest.raises(InputError, match=r"'Visits', 'People'.*--sheet"):
        prep(path)
    panel = prep(path, subjects=path, read_options={"sheet": 0, "subjects_sheet": "People"})
    assert panel.fingerprint() == prep(visits).fingerprint()


def test_workbook_cells(visits, prep, tmp_path):
    path = tmp_path / "data.xlsx"
    dates = visits.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(visits["day"], "D"))
    dates.loc[0, "bili"] = 1.234
    dates.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    for cell in book.active["A"]:
        cell.number_format = "000"
    book.save(path)
    expected = prep(dates.assign(id=dates["id"].map("{:03d}".format))).fingerprint()
    assert prep(path).fingerprint() == expected
    assert prep(path, read_options={"thousands": "."}).fingerprint() == expected

    book.active["E3"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match=r"Cell E3 .* formula"):
        prep(path)


def test_parquet_polars_and_index(visits, prep, tmp_path):
    visits.set_index("id").to_parquet(tmp_path / "data.parquet")
    polars = pl.from_pandas(visits)
    arrow = visits.convert_dtypes(dtype_backend="pyarrow")
    indexed = visits.set_index(["id", "day"])
    for data in (tmp_path / "data.parquet", polars, polars.lazy(), indexed, arrow):
        assert prep(data).fingerprint() == prep(visits).fingerprint()


@pytest.mark.parametrize("suffix", ["sav", "dta", "xpt"])
def test_statistical_packages(suffix, visits, prep, tmp_path):
    path = str(tmp_path / f"data.{suffix}")
    if suffix == "xpt":
        pyreadstat.write_xport(visits, path)
    else:
        coded = visits.assign(edema=visits["edema"].map({"yes": 1, "no": 2}))
        labels = {"edema": {1: "Yes", 2: "No"}}
        getattr(pyreadstat, f"write_{suffix}")(coded, path, variable_value_labels=labels)
    assert prep(path).fingerprint() == prep(visits).fingerprint()


def test_value_labels_give_an_ordinal_its_order(visits, prep, tmp_path):
    path, labels = str(tmp_path / "data.dta"), {"site": {1: "none", 2: "mild", 3: "bad"}}
    pyreadstat.write_dta(visits.assign(site=[3, 1, 2] * 8), path, variable_value_labels=labels)
    site = prep(path, families={"site": "ordinal"}).schema.features[-1]
    assert site.levels == ("none", "mild", "bad")


def test_the_extra_is_named(prep, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"lamb-long\[stats-files\]"):
        prep(save(tmp_path, "x", "data.sav"))
