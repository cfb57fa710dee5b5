"""A joint fit on the command line, and its report."""

import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.analysis.event import CAVEAT
from tests.support import events

COLUMNS = ["--id", "id", "--time", "year", "--covariates", "age"]


@pytest.fixture
def file(tmp_path):
    events.simulate()[0].to_csv(tmp_path / "visits.csv", index=False)
    return tmp_path / "visits.csv"


def test_inspect_counts_the_events_as_the_flags_say(run, file):
    flags = "--event-value", "death,transplant", "--entry", "0.05", "--event-covariates", "none"
    people = pd.read_csv(file).drop_duplicates("id").query("years >= 0.05")
    text = " ".join(run("inspect", file, *COLUMNS, "--event", "years,end", *flags)[1].split())
    assert f"Follow-up {len(people)} subjects, from 0.05 to" in text
    assert f"Events {(people['end'] != 'censored').sum()} of" in text


@pytest.mark.parametrize("flags", [("--event", "end"), ("--entry", "1")])
def test_an_incomplete_event_is_refused(run, file, flags):
    status, _, error = run("inspect", file, *COLUMNS, *flags)
    assert status and "--event years,died" in " ".join(error.split())


def test_the_tables_and_the_report_are_written(run, file, joint_fit, tmp_path, monkeypatch):
    given = {}
    monkeypatch.setitem(vars(ll), "fit", lambda *_, **options: given.update(options) or joint_fit)
    status, out, _ = run("fit", file, *COLUMNS, "--event", "years,end", "--out", tmp_path / "out")
    assert status == 0 and "event_incidence.csv" in out
    assert given["event"] == {"time": "years", "event": "end"}
    for name in ("incidence", "survival", "hazard_ratios", "features"):
        written = pd.read_csv(tmp_path / "out" / f"event_{name}.csv")
        pd.testing.assert_frame_equal(written, getattr(joint_fit.event, name), check_dtype=False)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "<h2>The event</h2>" in page and CAVEAT in page
