"""The commands groupings and guided, and what the others make of their results."""

import io

import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.cli import folders, main

KNOWN = 'id,arm\np40,"=SUM(1,2)"\np41,"=sum(1,2)"\np0,Yes\np1,Yes\np1,\np2,\nstranger,Yes\n'


@pytest.fixture
def run(capsys, monkeypatch, tmp_path, study):
    """In a folder with ``fit.nc``, whose evidence is worked out once. Reports are left out."""
    load = ll.load
    monkeypatch.setitem(vars(ll), "load", lambda p: study.fit if str(p) == "fit.nc" else load(p))
    monkeypatch.setattr(ll.Fit, "report", lambda _, path, **__: path.write_text("report"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fit.nc").touch()

    def call(command):
        with pytest.raises(SystemExit) as exit:
            main(command.split())
        return exit.value.code, *capsys.readouterr()

    return call


def test_groupings_are_listed_and_one_is_written(run, study, tmp_path):
    status, out, _ = run("groupings fit.nc")
    text, second = " ".join(out.split()), study.fit.groupings.loc[2]
    assert status == 0
    assert "1 (reported) 36, 24 1.00" in text
    assert f"2 {', '.join(map(str, second['sizes']))} {second['stability']:.2f}" in text
    assert f"Grouping 2: {', '.join(second['features'])}" in text

    assert run("groupings fit.nc --choose 2 --out second")[0] == 0
    assert {path.name for path in (tmp_path / "second").iterdir()} == set(folders.RESULTS)
    expected = study.fit.grouping(2).labels
    assert pd.read_csv("second/clusters.csv")["cluster"].tolist() == expected.tolist()
    pd.testing.assert_series_equal(ll.load("second/fit.nc").labels, expected)
    assert "--overwrite" in run("groupings fit.nc --choose 1 --out second")[2]


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--choose 2", 2, "both --choose and --out"),
        ("--out new", 2, "both --choose and --out"),
        ("--choose 0 --out new", 1, "no grouping 0. Give --choose a number from 1 to"),
    ],
)
def test_a_bad_choice_writes_nothing(run, tmp_path, options, status, message):
    code, _, error = run(f"groupings fit.nc {options}")
    assert (code, message in error) == (status, True)
    assert not (tmp_path / "new").exists()


def test_names_reach_every_file_and_none_is_a_formula(run, study, tmp_path):
    (tmp_path / "known.csv").write_text(KNOWN)
    status, out, error = run("guided fit.nc known.csv --group arm --out guided")
    assert status == 0
    assert "guided by 4 known members" in out
    assert "not in the fit: 'stranger'" in error
    expected = study.truth.map({1: "Yes", 2: "'=SUM(1,2)"}).to_dict()
    assert pd.read_csv("guided/clusters.csv", index_col="id")["cluster"].to_dict() == expected

    study.visits.query("id in ['p5', 'p50']").to_csv("new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(run("predict guided new.csv")[1]))
    assert predicted["cluster"].tolist() == ["Yes", "'=SUM(1,2)"]
    assert predicted["probability_=SUM(1,2)"].round().tolist() == [0, 1]

    study.visits[["id", "age"]].to_csv("ages.csv", index=False)
    for reference, row in (
        ("Yes", ["Yes", "'=SUM(1,2)"]),
        ("=SUM(1,2)", ["'=SUM(1,2)", "Yes"]),
    ):
        run(f"outcomes guided ages.csv --outcome age --reference {reference} --out . --overwrite")
        assert pd.read_csv("effects.csv").loc[0, ["reference", "cluster"]].tolist() == row
    assert "one of 'Yes', '=SUM" in run("outcomes guided ages.csv --outcome age --reference 1")[2]


def test_numbers_are_names_and_a_word_for_unknown_is_doubted(run, study, tmp_path):
    (tmp_path / "known.csv").write_text("id;arm\np0;7\np1;7\np40;-3\np41;-3\np9;unknown\n")
    _, _, error = run("guided fit.nc known.csv --group arm --out three")
    assert "'unknown', which is taken for a group" in error
    assert "--na-values arm=unknown" in error
    run("guided fit.nc known.csv --group arm --out two --na-values arm=unknown")
    written = pd.read_csv("two/clusters.csv", dtype=str, index_col="id")["cluster"]
    assert written.to_dict() == study.truth.map({1: "7", 2: "-3"}).to_dict()


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            "id,arm\np0,a\np1,b\np0,b\n",
            ["subject 'p0'", "lines 2, 4", "one value for each subject"],
        ),
        ("id,arm\np0,a\np1,A\nstranger,b\n", ["'arm' names 1 group", "members of every group"]),
        ("id,arms\np0,a\np1,b\n", ["Did you mean 'arms'"]),
        ("id,arm\nq0,a\nq1,b\n", ["None of the ids in", "as in the fitted data"]),
    ],
)
def test_an_unusable_file_says_what_to_do(run, tmp_path, text, parts):
    (tmp_path / "known.csv").write_text(text)
    status, _, error = run("guided fit.nc known.csv --group arm --out new")
    assert status == 1
    assert [part for part in parts if part not in error] == []
    assert not (tmp_path / "new").exists()
