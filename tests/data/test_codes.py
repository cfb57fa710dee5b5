"""Codes for missing, placeholders, gaps in covariates, and words that stand for numbers."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lamb_long import InputError
from lamb_long.data import prepare_new
from tests.data.test_panel import quick

AGES = np.repeat([60.0, 46, 54, 48, 39, 66, 41, 52, 57, 35, 63, 44], 4)
VISIT = np.tile(np.arange(4), 12)


def dates(study):
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(study.index // 4 * 11, "D")
    return start + pd.to_timedelta(study["day"], "D")


def put(table, name, rows, value):
    table = table.astype({name: object})
    table.loc[rows, name] = value
    return table


@pytest.mark.parametrize("value", [-999, 999, -9, -1, 9999, 300, 0.5e4])
def test_a_far_covariate(value, study, read):
    table = study.assign(age=AGES)
    assert read(table, covariates="age").cautions == ()
    (caution,) = read(put(table, "age", [8, 9, 10, 11], value), covariates="age").cautions
    assert f"'age' has a value far from the others ('{value:g}') in rows 8, 9, 10, 11 " in caution


def test_several_codes_in_a_feature(study, read):
    table = put(put(put(study, "alb", 1, 997), "alb", 2, 999), "alb", 3, -99)
    assert "('997', '999', '-99') in rows 1, 2, 3 " in read(table).cautions[0]
    counts = study.assign(n=[0, 1, 4, 2, 999, 1] * 8)
    assert "('999') in rows 4, 10" in read(counts, families={"n": "poisson"}).cautions[0]


@pytest.mark.parametrize(
    "value", ["1900-01-01", "1970-01-01", "2099-12-31", "2012-03-04", -999, 9999]
)
def test_a_far_time(value, study, read):
    if isinstance(value, str):
        study["day"] = dates(study).dt.strftime("%Y-%m-%d")
    assert read(study).cautions == ()
    assert (
        f"far from the others ('{value}') in row 6 "
        in read(put(study, "day", 6, value)).cautions[0]
    )


def test_long_tails_and_late_visits_are_not_far(study, read):
    rng = np.random.default_rng(0)
    study["day"] = np.take([-7, 0, 1, 365], VISIT)
    table = pd.concat(
        [study.assign(id=study["id"] + str(k), alb=study["alb"] + k / 100) for k in range(5)]
    )
    for _ in range(20):
        assert not read(table.assign(x=rng.lognormal(0, 1, 60).repeat(4)), covariates="x").cautions


def test_codes_by_column_and_by_feature(study, read, same):
    table = study.assign(score=[20, 25, 99, 28, 22, 27] * 8, pulse=[80, 99, 110, 72] * 12)
    blank = table.assign(score=table["score"].replace(99, np.nan))
    panel = read(table, read_options={"na_values": {"score": 99}})
    same(panel, blank)
    assert panel.notes[0] == "Cells blanked as codes for a missing value: 8 in 'score'."
    everywhere = read(table, read_options={"na_values": 99})
    assert "8 in 'score', 12 in 'pulse'" in everywhere.notes[0]
    assert "among real ones: 99 in 'pulse'" in everywhere.cautions[0]
    options = {"names_from": "variable", "values_from": "value", "features": list(table)[2:]}
    rows = table.melt(["id", "day"])
    same(read(rows, **options, read_options={"na_values": [-1, {"score": [99]}]}), blank)
    with pytest.raises(InputError, match="Did you mean 'score'"):
        read(table, read_options={"na_values": {"scor": 99}})


@pytest.mark.parametrize("suffix", ["sav", "dta"])
@pytest.mark.parametrize("code", [9, "Refused"])
def test_codes_match_labelled_values(suffix, code, study, read, tmp_path):
    path, labels = str(tmp_path / f"a.{suffix}"), {1: "none", 2: "mild", 3: "bad", 9: "refused"}
    table = study.assign(pain=[1, 2, 3, 2, 9, 1] * 8)
    getattr(pyreadstat, f"write_{suffix}")(table, path, variable_value_labels={"pain": labels})
    assert "'pain' uses 'refused' as a value, in rows 5, 11" in read(path).cautions[0]
    panel = read(path, families={"pain": "ordinal"}, read_options={"na_values": [code]})
    assert panel.schema.features[2].levels == ("none", "mild", "bad")
    assert panel.value[96:].tolist() == [0, 1, 2, 1, 0] * 8


SAS, SPSS = pd.Timestamp("1960-01-01"), np.datetime64("1582-10-14")


@pytest.mark.parametrize(
    ("writer", "shown_as", "unit"),
    [
        *(("xport", name, "s") for name in ("E8601DN10.", "DATETIME20.", "DTDATE9.", "E8601DZ25.")),
        *(("xport", name, "D") for name in ("DATE9.", "WORDDATE18.", "MONYY7.", "YYMMDD10.")),
        ("dta", "%tdDD/NN/CCYY", "D"),
        ("dta", "%tcCCYY-NN-DD_HH:MM", "ms"),
        ("sav", "MOYR8", "s"),
    ],
)
def test_dates_of_statistical_packages(writer, shown_as, unit, study, read, same, tmp_path):
    path = str(tmp_path / f"a.{writer.replace('xport', 'xpt')}")
    since = dates(study).to_numpy("datetime64[s]") - (
        SPSS if writer == "sav" else SAS.to_datetime64().astype("datetime64[s]")
    )
    table = study.assign(day=since / np.timedelta64(1, unit))
    getattr(pyreadstat, f"write_{writer}")(table, path, variable_format={"day": shown_as})
    same(
        read(path, time_origin="2021-01-01"), study.assign(day=study["day"] + study.index // 4 * 11)
    )


def test_long_durations_and_months_of_statistical_packages(study, read, tmp_path):
    hours, months = str(tmp_path / "a.xpt"), str(tmp_path / "a.dta")
    pyreadstat.write_xport(
        study.assign(day=VISIT * 43200), hours, variable_format={"day": "TIME8."}
    )
    assert read(hours).time[:4].tolist() == [0, 0.5, 1, 1.5]
    pyreadstat.write_dta(study.assign(day=731 + VISIT), months, variable_format={"day": "%tm"})
    assert "since 1960" in read(months).notes[0]
    assert read(months, time_origin="first_visit").time[:4].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("shown_as", ["%td", "%tcHH:MM"])
def test_a_gap_in_a_stata_date_of_integers(shown_as, study, read, tmp_path):
    days = (study["day"] + 20_000 + study.index // 4).mask(study.index == 2)
    panels = []
    for path, kind in [(str(tmp_path / "a.dta"), "Int32"), (str(tmp_path / "b.dta"), float)]:
        table = study.assign(day=days.astype(kind))
        pyreadstat.write_dta(table, path, variable_format={"day": shown_as})
        panels.append(read(path))
    assert pyreadstat.read_dta(tmp_path / "a.dta")[1].readstat_variable_types["day"] == "int32"
    assert panels[0].schema.clock.kind != "number"
    assert panels[0].fingerprint() == panels[1].fingerprint()


@pytest.mark.parametrize(
    ("writer", "shown_as", "unit"),
    [
        *(("xport", name, "days") for name in ("YEAR4.", "MONNAME3.", "WEEKU5.", "QTR1.")),
        ("dta", "%th", "half-years"),
    ],
)
def test_formats_of_time_that_stay_numbers(writer, shown_as, unit, study, read, same, tmp_path):
    path = str(tmp_path / f"a.{writer.replace('xport', 'xpt')}")
    formats = dict.fromkeys(["day", "alb"], shown_as)
    getattr(pyreadstat, f"write_{writer}")(study, path, variable_format=formats)
    same(panel := read(path), study)
    assert f"'day', 'alb' count {unit} since 1960" in panel.notes[0]
    assert "first_visit" in panel.notes[0]


def test_values_that_spss_declares_missing_are_counted(study, read, same, tmp_path):
    path, table = str(tmp_path / "a.sav"), study.assign(pain=["no", "yes", "?"] * 16)
    table.loc[[1, 2, 3, 4], "bili"] = [-9, -9, 998, np.nan]
    ranges = {"bili": [-9, {"lo": 990, "hi": 999}], "alb": [-9], "pain": ["?"]}
    pyreadstat.write_sav(table, path, missing_ranges=ranges)
    same(panel := read(path), table.mask(table.isin([-9, 998, "?"])))
    assert panel.notes[0].endswith("missing: 3 in 'bili' (-9, 998), 16 in 'pain' (?).")


def test_a_fit_to_numbers_reads_them_whatever_their_format(study, read, tmp_path):
    table, path = study.assign(age=AGES), str(tmp_path / "a.xpt")
    pyreadstat.write_xport(table, path, variable_format={"day": "MONYY7.", "age": "HOUR4."})
    panel = read(table, covariates="age")
    assert prepare_new(panel.schema, path).fingerprint() == panel.fingerprint()


def test_partial_dates_and_year_months(study, read):
    full = study.assign(day=dates(study).dt.strftime("%Y-%m-%d"))
    assert "without a day ('2021-04') in row 5 " in read(put(full, "day", 5, "2021-04")).cautions[0]
    with pytest.raises(InputError, match=r"not a date \('2021'\) in row 5 "):
        read(put(full, "day", 5, "2021"))
    months = read(study.assign(day=["2020-10", "2020-12", "2021-01", "2021-02"] * 12))
    assert months.cautions == ()
    for numbers, date_format in [
        (np.r_[202010, 202012, 202101, 202102] / scale, text)
        for scale, text in ((1, "%Y%m"), (100, "%Y.%m"))
    ]:
        table = study.assign(day=np.tile(numbers, 12))
        assert "look like years and months" in read(table).cautions[0]
        assert read(table, date_format=date_format).time[:4].tolist() == [0, 61, 92, 123]
    assert months.time[:4].tolist() == [0, 61, 92, 123]


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["Baseline", "Week 4", "week 12", "WK24"], [0, 4, 12, 24]),
        (["Day -7", "BL", "D7", "2 weeks"], [-7, 0, 7, 14]),
        (["baseline", 3, 6, 12], [0, 3, 6, 12]),
        (["Visit 1", "V2", "visit_3", "Visit-4"], None),
        (["Visit-1", "Visit-2", "Visit-3", "Visit-4"], [1, 2, 3, 4]),
        (["baseline_arm_1", "month_1_arm_1", "month_3_arm_1", "6_months_arm_1"], [0, 1, 3, 6]),
        (["Screening", "Baseline", "Week 4", "Week 8"], None),
        (["Visit 1", "Visit 2", "Week 4", "Week 8"], None),
        (["bl", "30m", "1h", "2h"], None),
    ],
)
def test_labels_as_times(labels, times, study, read):
    table = study.assign(day=labels * 12)
    if times is None:
        with pytest.raises(InputError, match=r"time is not known.*--visit-times"):
            read(table)
    else:
        assert read(table).time[:4].tolist() == times
    assert read(table, visit_times=dict(zip(labels, [0, 2, 5, 9], strict=True))).time[3] == 9


def test_new_labels_keep_the_fits_unit(study, read):
    weeks = read(study.assign(day=["Baseline", "Week 4", "Week 8", "Week 9"] * 12)).schema
    assert prepare_new(weeks, study[:2].assign(day=["14 days", "Week 3"])).time[:2].tolist() == [
        2,
        3,
    ]
    with pytest.raises(InputError, match="visit_times"):
        prepare_new(read(study).schema, study[:1].assign(day="Week 3"))
    panel = read(study.assign(day=VISIT), visit_times={0: 0, 1: 30, 2: 90, 3: None})
    assert panel.excluded["reason"].tolist() == ["no time"] * 12
    later = study[:2].assign(day=[1, 4])
    with pytest.raises(InputError, match=r"not in visit_times \('4'\)"):
        prepare_new(panel.schema, later)
    assert prepare_new(panel.schema, later, visit_times={4: 400}).time[:2].tolist() == [30, 400]


def test_the_order_of_levels(study, read):
    order = ["neg", "trace", 30, 100, ">300"]
    table = study.assign(
        dip=["NEG", "100", ">300", "Trace", "30.0", "NEG"] * 8, arm=np.repeat([1, 2, 3] * 4, 4)
    )
    panel = read(table, levels={"dip": order, "arm": [3, 1, 2]}, covariates="arm")
    assert panel.schema.features[2].family == "ordinal"
    assert panel.value[96:].tolist() == [0, 3, 4, 1, 2, 0] * 8
    assert [term.name for term in panel.schema.baseline] == ["arm[1]", "arm[2]"]
    assert prepare_new(panel.schema, table).fingerprint() == panel.fingerprint()
    with pytest.raises(InputError, match=r"does not list \('>300'\) in rows 2, 8"):
        read(table, levels={"dip": order[:4]})
    with pytest.raises(InputError, match="Did you mean 'dip'"):
        read(table, levels={"dips": order})


@quick
@given(st.lists(st.integers(1, 15), min_size=12, max_size=12))
def test_a_subjects_one_value_serves_all_its_rows(study, read, recorded):
    table = study.assign(age=AGES, sex=np.repeat(["f", "m", "m"] * 4, 4))
    kept = (np.repeat(recorded, 4) >> VISIT & 1).astype(bool)
    sparse = table.assign(age=table["age"].where(kept), sex=table["sex"].where(kept, "NA"))
    options = {"covariates": ["age", "sex"], "automatic": False}
    assert read(sparse, **options).fingerprint() == read(table, **options).fingerprint()


def test_a_value_on_a_row_of_its_own(study, read, same):
    study["day"] = dates(study)
    entry = study[::4].assign(form="entry", age=AGES[::4], start=study["day"] - pd.Timedelta("3D"))
    table = pd.concat([entry.drop(columns=["day", "bili", "alb"]), study.assign(form="labs")])
    options = {"covariates": "age", "time_origin": "start", "features": ["bili", "alb"]}
    plain = study.assign(age=AGES, start=entry["start"]).ffill()
    for where in (None, {"form": "labs"}):
        panel = read(table, where=where, **options)
        same(panel, plain, **options)
        assert panel.excluded.empty
        assert any("'age' is empty on 48 rows" in note for note in panel.notes)


def test_gaps_are_refused_filled_or_dropped(study, read, same):
    table = study.assign(age=AGES, sex=np.repeat(["f", "m", "m"] * 4, 4), dose=VISIT**2 + AGES % 5)
    gappy = put(
        put(put(table, "age", range(4), None), "sex", range(12, 16), "NA"), "dose", [20, 22], None
    )
    options = {"covariates": ["age", "sex", "dose"]}
    with pytest.raises(
        InputError, match=r"(?s)'age' is missing for 'P00', in rows 0.*'sex'.*'dose'"
    ):
        read(gappy, **options)
    filled = put(put(table, "age", range(4), AGES[4:].mean()), "sex", range(12, 16), "m")
    panel = read(gappy, **options, missing_covariates="fill")
    same(panel, put(filled, "dose", [20, 22], table["dose"][21]), **options)
    assert "'sex' is filled with the commonest level, 'm', for 1 subject ('P03')." in " ".join(
        panel.notes
    )

    new = prepare_new(panel.schema, gappy[:4])
    np.testing.assert_allclose(new.baseline, panel.baseline[:1], atol=1e-12)
    assert "'age' is filled with the mean" in new.cautions[0]

    panel = read(gappy, **options, missing_covariates="drop")
    same(panel, table[~table["id"].isin(["P00", "P03", "P05"])], **options)
    assert panel.excluded["name"].tolist() == ["P00", "P03", "P05"]


def test_a_subject_who_is_not_in_the_table_of_subjects(study, read, same):
    people = study[["id"]].assign(age=AGES)[4::4]
    panel = read(study, subjects=people, covariates="age", missing_covariates="drop")
    same(panel, study.assign(age=AGES)[4:], covariates="age")
