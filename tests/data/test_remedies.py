"""Whatever a message offers works when it is pasted, in Python and on the command line."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from lamb_long import InputError
from lamb_long.cli import main
from lamb_long.data import overview, prepare
from lamb_long.data.messages.remedies import remedy

OFFER = re.compile(r"(\w+)=([\[{'].*?) \((--.*?)\)(?=[ .,;]|$)")
LONG = {"names_from": "test", "values_from": "result"}
VISIT = np.tile(np.arange(4), 12)


def cell(name, value, rows=(5,)):
    return lambda t: t.assign(**{name: t[name].astype(object).mask(t.index.isin(rows), value)})


def column(name, values):
    return lambda t: t.assign(**{name: np.resize(np.array(values, object), len(t))})


def melted(t):
    return t.melt(["id", "day"], var_name="test", value_name="result")


def twice(t, **marks):
    ((name, values),) = marks.items()
    return pd.concat([t.assign(**{name: value}) for value in values], ignore_index=True)


def dated(t, text="%Y-%m-%d"):
    return t.assign(
        day=(pd.Timestamp("2020-11-13") + pd.to_timedelta(t["day"], "D")).dt.strftime(text)
    )


def wide(t, name, labels, stubs=("bili", "alb")):
    pairs = {name.format(s, v): t[s][k::4].to_numpy() for s in stubs for k, v in enumerate(labels)}
    return pd.DataFrame({"id": t["id"].unique(), **pairs})


def aged(t):
    return t.assign(age=40 + t.index // 4 * 7 % 25)


def in_sheets(t, path, *, last="id"):
    with pd.ExcelWriter(path := path.with_suffix(".xlsx")) as book:
        for k, id in enumerate(["id", "id", "id", last]):
            t[k::4].rename(columns={"id": id}).to_excel(book, sheet_name=f"Visit {k}", index=False)
    return path


def in_spss(t, path, **labels):
    pyreadstat.write_sav(t, str(path := path.with_suffix(".sav")), variable_value_labels=labels)
    return path


def in_latin(t, path):
    pyreadstat.write_xport(t.assign(id="?" + t["id"]), str(path := path.with_suffix(".xpt")))
    path.write_bytes(path.read_bytes().replace(b"?P", b"\xe9P"))
    return path


def as_text(text, path):
    path.write_text(text)
    return path


# A change to the table, the options, and what the message must say and then no longer say.
CASES = {
    "two panels": (lambda t: twice(melted(t), panel=["A, 1", "B=2"]), LONG, "tells them apart"),
    "derived rows": (lambda t: twice(melted(t), kind=[None, "LOCF"]), LONG, "tells them apart"),
    "units": (lambda t: column("unit", ["g/L", "g/dL"])(melted(t)), LONG, "different units"),
    "far covariate": (
        lambda t: cell("age", -999, range(4))(aged(t)),
        {"covariates": ["age"], "missing_covariates": "fill"},
        "far from",
    ),
    "far feature": (lambda t: cell("result", 9999)(melted(t)), LONG, "far from the others"),
    "far date": (lambda t: cell("day", "1900-01-01")(dated(t)), {}, "far from the others"),
    "partial date": (lambda t: cell("day", "2021-02")(dated(t)), {}, "without a day"),
    "unknown day": (lambda t: cell("day", "2021-02-UN")(dated(t)), {}, "not a date"),
    "year and month": (lambda t: dated(t, "%Y%m"), {}, "years and months"),
    "month and year": (lambda t: dated(t, "%b %Y"), {}, "a date is needed"),
    "compact dates": (lambda t: dated(t, "%Y%m%d%H%M"), {}, "look like dates"),
    "day or month": (
        column("day", ["01/02/2024", "01/03/2024", "02/04/2024", "05/05/2024"]),
        {},
        "ambiguous",
    ),
    "serial dates": (lambda t: t.assign(day=t["day"] + 44000), {}, "spreadsheet's date"),
    "seconds": (lambda t: t.assign(day=t["day"] * 86400 + 1.9e9), {}, "dates in seconds"),
    "unknown visit": (
        column("day", ["Baseline", "Week 4", "Week 8", "End, early"]),
        {},
        "not known",
    ),
    "seasons": (column("day", ["spring", "summer", "autumn", "winter"]), {}, "a date is needed"),
    "stray answer": (column("relapse", [0, 1, 1, "UNK", 0]), {}, "text where a number"),
    "third answer": (
        column("it's, odd", ["yes", "no", "no", "not sure", "yes"]),
        {},
        "beside yes and no",
    ),
    "grades": (
        column("pain", ["severe", "none", "mild"]),
        {"families": {"pain": "ordinal"}},
        "no order",
    ),
    "dipstick": (column("dip", ["NEG", "30", "TR", "100", "30"]), {}, "text where a number"),
    "gap": (
        lambda t: cell("age", None, range(4))(aged(t)),
        {"covariates": ["age"]},
        "is missing for",
    ),
    "counter": (lambda t: t.assign(n=VISIT), {}, "no measurements"),
    "free text": (lambda t: t.assign(tube=t.index.map("t{}".format)), {}, "too many for"),
    "before and after": (lambda t: wide(t, "{}_{}", ["pre", "post"]), {}, "not known"),
    "one quantity": (lambda t: wide(t, "{}{}", "1234", ["bili"]), {}, "no column 'day'"),
    "items": (
        lambda t: wide(
            t.assign(**{f"q{k}": t["alb"] + k for k in range(5)}),
            "{}_t{}",
            "12",
            [f"q{k}" for k in range(5)],
        ),
        {},
        "no column 'day'",
    ),
    "misspelt time": (
        lambda t: wide(t.rename(columns={"day": "days"}), "{}_{}", "1234", ["days", "bili"]),
        {},
        "no column 'day'",
    ),
    "two sites": (lambda t: twice(wide(t, "{}_{}", "1234"), site="AB"), {}, "although ids repeat"),
    "one time": (lambda t: wide(t, "{}_{}", "1234").assign(day=range(12)), {}, "side by side \\("),
    "sheets": (in_sheets, {}, "several sheets"),
    "encoding": (in_latin, {}, "encoding"),
    "refusal": (
        lambda t, path: in_spss(t.assign(q=[1, 2, 9] * 16), path, q={1: "a", 2: "b", 9: "Refused"}),
        {},
        "as a value",
    ),
    "coded visits": (
        lambda t, path: in_spss(
            t.assign(day=VISIT), path, day=dict(enumerate(["bl", "m1", "m6", "m9"]))
        ),
        {},
        "what their labels say",
    ),
    "row names": (
        lambda t, path: as_text(
            wide(t, "{}_{}", "1234").set_index("id").to_csv(sep=" ", quoting=2, index_label=False),
            path,
        ),
        {},
        "no column 'id'",
    ),
}


def said(path, options):
    try:
        return prepare(path, **options).cautions
    except InputError as error:
        return [str(error)]


@pytest.fixture
def inspected(monkeypatch):
    """The panel that the command line makes of a file."""

    def call(path, options, flags):
        panels = []
        monkeypatch.setattr(overview, "overview", panels.append)
        given = " ".join(OFFER.fullmatch(remedy(*item))[3] for item in options.items())
        with pytest.raises(SystemExit):
            main(["inspect", str(path), *shlex.split(f"{given} {flags}")])
        return panels[0]

    return call


@pytest.mark.parametrize("case", CASES)
def test_each_remedy_works(case, study, inspected, tmp_path):
    change, options, complaint = CASES[case]
    options, path = {"id": "id", "time": "day", **options}, tmp_path / "a.csv"
    if change.__code__.co_argcount == 2:
        path = change(study, path)
    else:
        change(study).to_csv(path, index=False)
    (message,) = (text for text in said(path, options) if re.search(complaint, text))
    offers = OFFER.findall(message)
    assert offers
    for name, value, flags in offers:
        changed = options | {name: ast.literal_eval(value)}
        if changed.get("read_options") == {"sheet": "Visit 0"}:  # One visit allows no slope.
            changed, flags = changed | {"trend": "constant"}, f"{flags} --trend constant"
        panel = prepare(path, **changed)
        assert not any(re.search(complaint, text) for text in panel.cautions)
        assert inspected(path, options, flags).fingerprint() == panel.fingerprint()


def test_a_sheet_is_not_skipped_for_its_spelling_of_the_id(study, inspected, same, tmp_path):
    path, options = in_sheets(study, tmp_path / "a", last="ID"), {"id": "id", "time": "day"}
    (message,) = said(path, options | {"read_options": {"sheet": "all"}})
    assert "Sheet 'Visit 3'" in message
    same(inspected(path, options, OFFER.search(message)[3]), study[VISIT < 3])


def test_the_remedy_for_a_row_per_measurement(study, read, same):
    table = melted(study).assign(seq=range(96))
    with pytest.raises(InputError, match="one row per measurement") as error:
        read(table)
    offers = {name: ast.literal_eval(value) for name, value, _ in OFFER.findall(str(error.value))}
    same(read(table, **{name: offers[name] for name in LONG}), study, features=["alb", "bili"])
    same(read(twice(study, arm="ab"), where={"arm": "a"}), study)
    assert offers["where"] == {"test": "bili"}


def test_covariates_by_feature_on_the_command_line(study, inspected, tmp_path):
    table = aged(study).assign(**{"dose": VISIT**2 % 5, "sex=m": study.index // 4 % 2})
    table.to_csv(path := tmp_path / "a.csv", index=False)
    options = {"id": "id", "time": "day", "features": ["bili", "alb"]}
    for flags, terms in [
        ("--covariates bili=age,dose", [("age", "dose"), ()]),
        ("--covariates age --covariates alb=dose", [("age",), ("age", "dose")]),
        ("--covariates age,sex=m", [("age", "sex=m")] * 2),
    ]:
        assert [f.terms for f in inspected(path, options, flags).schema.features] == terms


def test_codes_with_an_equals_sign_are_still_codes(study, inspected, tmp_path):
    cell("alb", "<=LOD")(cell("bili", "9=Refused")(study)).to_csv(tmp_path / "a.csv", index=False)
    flags = "--na-values '<=LOD' --na-values 9=Refused"
    assert len(inspected(tmp_path / "a.csv", {"id": "id", "time": "day"}, flags).value) == 94
