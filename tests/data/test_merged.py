"""A workbook's merged cells say what each of their rows is, but a measurement counts once."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from lamb_long.data.reading import merged


@pytest.mark.parametrize(("suffix", "engine"), [("xlsx", "openpyxl"), ("ods", "odf")])
def test_merged_ids_times_and_selections(suffix, engine, study, read, same, tmp_path):
    path, options = tmp_path / f"a.{suffix}", {"names_from": "test", "values_from": "result"}
    rows = study.melt(["id", "day"], var_name="test", value_name="result").assign(arm="A")
    rows.loc[rows["id"] == "P11", "arm"] = "B"
    with pd.ExcelWriter(path, engine=engine) as book:
        pd.DataFrame({"About": ["A trial"]}).to_excel(book, sheet_name="Cover")
        nested = rows.set_index(["arm", "id", "day", "test"]).sort_index()
        nested.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    panel = read(path, where={"arm": "A"}, **options)
    same(panel, rows[rows["arm"] == "A"], **options)
    assert "'arm', 'id', 'day'" in " ".join(panel.notes)


def test_merged_ids_in_the_old_format_of_excel(study, read, same, tmp_path):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for column, name in enumerate(study.columns):
        sheet.write(0, column, name)
        if name == "id":
            for id, rows in study.groupby("id").indices.items():
                sheet.write_merge(int(rows[0]) + 1, int(rows[-1]) + 1, column, column, id)
        else:
            for row, value in enumerate(study[name].tolist(), 1):
                sheet.write(row, column, value)
    book.save(path := tmp_path / "a.xls")
    same(panel := read(path), study)
    assert "Merged cells in 'id' of a.xls serve all their rows." in panel.notes


def test_a_merged_measurement_or_header_is_not_repeated(study, read, same, tmp_path):
    study.to_excel(path := tmp_path / "a.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    book.active.insert_rows(2)
    for cells in ("A1:A2", "C3:C5"):
        book.active.merge_cells(cells)
    book.save(path)
    study.loc[1:2, "bili"] = np.nan
    same(panel := read(path), study)
    assert "Merged cells in 'bili' of a.xlsx count once, on their first row." in panel.notes


def test_merges_that_lie_across_the_pieces_of_a_large_sheet(tmp_path):
    tags = (f'<x:mergeCell ref="AB{k}:AB{k + 1}"/>' for k in range(1, 80_000, 2))
    (tmp_path / "sheet").write_text("".join(tags))
    with (tmp_path / "sheet").open("rb") as sheet:
        assert list(merged.excel_spans(sheet)) == [(27, k, k + 1) for k in range(1, 80_000, 2)]
