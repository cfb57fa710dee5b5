"""Repeats, units, names and columns that are not what the options take them for."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lamb_long import InputError
from lamb_long.data import prepare_new
from tests.data.test_panel import quick

LONG = {"names_from": "test", "values_from": "result"}
ORDER = {"features": ["alb", "bili"]}


@pytest.fixture
def rows(study):
    return study.melt(["id", "day"], var_name="test", value_name="result")


def stacked(*tables):
    return pd.concat(tables, ignore_index=True)


def test_the_column_that_tells_repeats_apart_is_named(study, rows, read, same):
    other = rows[:48].assign(result=rows["result"] + 1, assay="B")
    table = stacked(rows.assign(assay="A"), other).assign(tube=lambda t: t.index.map("t{}".format))
    (caution,) = read(table, **LONG).cautions
    for part in ("48 measurements of 'bili'", "rows 0, 96 ", "Column 'assay' tells them apart"):
        assert part in caution
    same(read(table, **LONG, where={"assay": "a"}), study, **ORDER)
    apart = read(table, names_from=["test", "assay"], values_from="result")
    assert [feature.name for feature in apart.schema.features] == ["alb_A", "bili_A", "bili_B"]
    assert apart.value[96:].tolist() == (study["bili"] + 1).tolist()
    assert apart.cautions == ()
    assert prepare_new(apart.schema, table).fingerprint() == apart.fingerprint()


def test_repeats_are_explained_where_a_pair_of_row_numbers_overflows_32_bits(read):
    row = np.arange(240_000)
    table = pd.DataFrame({"id": row // 6, "day": row // 2 % 3, "site": np.where(row % 2, "a", "b")})
    table["y"] = np.random.default_rng(0).normal(size=len(row))
    assert "Column 'site' tells them apart" in read(table, features=["y"]).cautions[0]


def test_times_far_closer_than_their_range_are_still_put_in_order(read):
    table = pd.DataFrame({"id": np.repeat(range(40), 3), "day": [1e6, 1e-12, 0] * 40})
    table["y"] = np.random.default_rng(0).normal(size=len(table))
    panel = read(table, features=["y"])
    assert panel.time.tolist() == [0, 1e-12, 1e6] * 40
    assert panel.value.tolist() == table["y"].to_numpy().reshape(-1, 3)[:, ::-1].ravel().tolist()


def test_ids_from_several_columns(study, read, same, tmp_path):
    table = study.assign(site=np.repeat(["A", "B"], 24), id=np.tile(np.repeat(range(6), 4), 2))
    assert "Column 'site' tells them apart" in read(table, **ORDER).cautions[0]
    table.to_csv(tmp_path / "a.csv", index=False)
    people = table[["site", "id"]][::4].assign(age=np.arange(12) ** 2)
    plain = study.assign(
        id=table["site"] + "_" + table["id"].astype(str), age=people["age"]
    ).ffill()
    for data, id in ((table, ["site", "id"]), (tmp_path / "a.csv", "site,id")):
        same(read(data, id=id, subjects=people, covariates="age"), plain, covariates="age")
    same(read(study.rename(columns={"id": "no, id"}), id="no, id"), study)
    with pytest.raises(InputError, match="join to the same 'a_b_c'"):
        read(study.assign(id=["a_b", "a"] * 24, site=["c", "b_c"] * 24), id=["id", "site"])


def test_repeats_with_two_causes(rows, read):
    parts = rows.assign(a=0, b=0), rows[:20].assign(a=1, b=0), rows[60:75].assign(a=0, b=1)
    assert (
        "'a' tells them apart ('0', '1') together with 'b'"
        in read(stacked(*parts), **LONG).cautions[0]
    )


def test_imputations_are_noticed_even_as_a_feature(study, read, same):
    table = stacked(*(study.assign(m=k, bili=study["bili"] + k / 7) for k in range(3)))
    assert "Column 'm' tells them apart" in read(table).cautions[0]
    same(read(table, where={"m": 0}), study)


def test_real_replicates_get_one_line_and_slips_a_warning(study, rows, read):
    again = rows.assign(result=rows["result"] + 0.01)
    for table, options in [
        (stacked(rows, again), LONG),
        (stacked(rows.assign(replicate=1), rows.assign(replicate=2)), LONG),
        (stacked(study, study[:2].assign(bili=9.5, alb=41.0)), {}),
    ]:
        panel = read(table, **options)
        assert panel.cautions == ()
        assert sum("kept as replicates" in note for note in panel.notes) == 1
    (caution,) = read(stacked(rows, again[:2]), **LONG).cautions
    assert "2 measurements of 'bili', on rows 96, 97 " in caution
    copied = stacked(study, study[:1]).assign(line=lambda table: table.index)
    assert "duplicated on row 48 " in read(copied, **ORDER).cautions[0]


@quick
@given(st.lists(st.sampled_from(["", "a", "A ", "b", "1", "1.0", "NA"]), min_size=8, max_size=8))
def test_selected_rows_are_those_that_a_filter_keeps(study, read, marks):
    table = study.assign(mark=["a", "1", *[None] * 2] * 10 + marks)
    keep = table["mark"].isin(["a", "A ", "1", "1.0"])
    assert read(table, where={"mark": ["a", 1]}).fingerprint() == read(study[keep]).fingerprint()
    empty = table["mark"].isna() | table["mark"].isin(["", "NA"])
    assert read(table, where={"mark": None}).fingerprint() == read(study[empty]).fingerprint()


def test_selection_is_told_and_kept(study, read):
    people = pd.DataFrame({"id": study["id"].unique(), "arm": ["drug"] * 10 + ["placebo"] * 2})
    panel = read(study, subjects=people, where={"arm": "drug"})
    assert "None is left of 2 subjects: 'P10', 'P11'." in panel.notes[0]
    new = prepare_new(panel.schema, study, people)
    assert new.excluded["name"].tolist() == ["P10", "P11"]
    assert len(prepare_new(panel.schema, study, people, where={}).ids) == 12
    assert len(prepare_new(panel.schema, study).ids) == 12
    with pytest.raises(InputError, match=r"--where none"):
        prepare_new(panel.schema, study[40:], people)
    with pytest.raises(InputError, match=r"has 'drgu' in column 'arm'.*Did you mean 'drug'"):
        read(study, subjects=people, where={"arm": "drgu"})


@pytest.mark.parametrize("column", ["unit", "Einheit"])
def test_one_feature_in_several_units(column, rows, read):
    units = np.where(rows["test"] == "bili", ["µmol/L", "umol/l"] * 48, "g/L")
    table = rows.assign(flag=["L", "H"] * 48, **{column: units})
    assert read(table, **LONG).cautions == ()
    table.loc[90:, column] = "g/dL"
    (caution,) = read(table, **LONG).cautions
    assert f"column {column!r}: 'alb' (42 in 'g/L', 6 in 'g/dL')" in caution


def test_a_value_goes_with_its_own_column_of_units(study, rows, read):
    table = rows.assign(raw=rows["result"], raw_u=["mg/dL", "g/L"] * 48, result_u="g/L")
    assert read(table, **LONG).cautions == ()
    assert "'raw_u'" in read(table, names_from="test", values_from="raw").cautions[0]
    (caution,) = read(study.assign(alb_unit=["g/dL", "g/L"] * 24), **ORDER).cautions
    assert ("'alb' (" in caution, "'bili'" in caution) == (True, False)


def test_names_that_differ_in_case(rows, read):
    rows.loc[:11, "test"] = "Bili"
    assert "'Bili' and 'bili'" in read(rows, **LONG).cautions[0]


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("n", lambda t: t.groupby("id").cumcount() + 1, "counts the visits"),
        ("X", lambda t: t.index + 1, "numbers the rows"),
        ("years", lambda t: 50 + t.index // 4 + t["day"] / 365.25, "repeats the time"),
        ("form_complete", lambda t: [2, 2, 0] * 16, "is named like bookkeeping"),
        ("drawn", lambda t: ["2021-01-04", "2021-02-01", "2021-03-01"] * 16, "holds dates"),
    ],
)
def test_bookkeeping_is_no_feature_unnoticed(name, values, reason, study, read, same):
    table = study.assign(**{name: values})
    assert f"{name!r} {reason}" in read(table).cautions[0]
    same(read(table, ignore=[name]), study)
    assert not any("no measurements" in text for text in read(table, features=[name]).cautions)


def test_one_run_reports_all_the_bad_columns(study, read):
    table = study.assign(age=50.0 + study.index // 4, note=study.index.map("n{}".format))
    table = table.astype(object)
    table.loc[1, "day"], table.loc[2, "bili"], table.loc[3, "alb"] = "soon", "high", "low"
    table.loc[4:7, "age"] = None
    with pytest.raises(InputError, match="There are 5 problems") as error:
        read(table, covariates=["age"])
    lines = str(error.value).splitlines()[1:]
    assert [line.split("'")[1] for line in lines] == ["day", "bili", "alb", "note", "age"]


def test_new_data_name_the_features_that_they_lack(study, rows, read):
    schema = read(study).schema
    assert prepare_new(schema, study).cautions == ()
    (caution,) = prepare_new(schema, study.drop(columns="alb")).cautions
    assert "1 of the fit's 2 features: 'alb'." in caution
    assert "rename" not in caution
    for name in ("ALB", "alb (g/L)", "albumin"):
        (caution,) = prepare_new(schema, study.rename(columns={"alb": name})).cautions
        assert f"rename {name!r} to 'alb'" in caution
    renamed = rows.replace({"test": {"alb": "Alb"}})
    assert "rename 'Alb' to 'alb'" in prepare_new(read(rows, **LONG).schema, renamed).cautions[0]


def test_new_files_are_read_like_the_fitted_one_or_plainly(study, read, tmp_path):
    study["id"] = study["id"] + "é"
    coded = study.assign(alb=study["alb"].mask(study.index == 3, -1))
    (tmp_path / "a.csv").write_bytes(
        ("x:y\n" + coded.to_csv(index=False, sep=":")).encode("cp1252")
    )
    coded.to_csv(tmp_path / "plain.csv", index=False)
    options = {"sep": ":", "encoding": "cp1252", "skip_rows": 1, "na_values": {"alb": -1}}
    panel = read(tmp_path / "a.csv", read_options=options)
    schema = type(panel.schema).from_json(panel.schema.to_json())
    assert schema == panel.schema
    for data in (tmp_path / "a.csv", tmp_path / "plain.csv", coded):
        new = prepare_new(schema, data)
        assert (new.fingerprint(), new.cautions) == (panel.fingerprint(), ())
    plain = read(study.assign(alb=study["alb"].mask(study.index == 3)))
    assert plain.fingerprint(exact=True) == panel.fingerprint(exact=True)
    assert "layout" not in plain.schema.to_json()
