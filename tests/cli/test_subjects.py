"""The commands forecast and risk."""

import io

import pandas as pd
import pytest

import lamb_long as ll
from tests.support import events

NEW = events.simulate(seed=1)[0][:30]
FORECAST = ("forecast", "fit.nc")


@pytest.fixture(autouse=True)
def _folder(monkeypatch, tmp_path, joint_fit):
    monkeypatch.setitem(vars(ll), "load", lambda _: joint_fit)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fit.nc").touch()
    NEW.to_csv("new.csv", index=False)


def test_forecast_takes_times_or_a_file_of_them(run, joint_fit):
    status, out, _ = run(*FORECAST, "--times=1,2.5", "--features=b,a", "--interval=0.5")
    expected = joint_fit.forecast(times=[1, 2.5], features=["b", "a"], interval=0.5)
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, atol=1e-4)

    times = pd.DataFrame({"id": ["p002", "p000"], "year": [3.5, 9]})
    times.to_csv("next.csv", index=False)
    status, _, err = run(*FORECAST, "new.csv", "--times-file", "next.csv", "--out", "out.csv")
    with pytest.warns(ll.LambLongWarning, match="beyond the fitted times"):
        expected = joint_fit.forecast(NEW, times=times)
    assert status == 0 and "beyond the fitted times" in err
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, atol=1e-4)
    assert run(*FORECAST, "--times-file", "next.csv", "--out", "next.csv", "--overwrite")[0] == 1
    assert run("forecast", "fit.nc")[0] == 2
    assert "finite numbers" in run(*FORECAST, "--times", "soon")[2]


def test_risk_has_a_row_for_each_subject_and_cause(run, joint_fit):
    status, out, _ = run("risk", "fit.nc", "new.csv", "--landmark", "1", "--horizon", "4")
    expected = joint_fit.risk(NEW, landmark=1, horizon=4).reset_index()
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, atol=1e-4)
