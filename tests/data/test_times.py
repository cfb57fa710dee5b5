"""Numbers, dates and durations as times, and the trends built on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from lamb_long import InputError
from lamb_long.data import prepare_new
from lamb_long.data.panel.trends import build_trend

START = pd.Timestamp("2020-01-01")


@pytest.fixture
def dates(visits):
    return START + pd.to_timedelta(visits["day"], "D")


@pytest.mark.parametrize(
    "form",
    [
        lambda d: d,
        lambda d: d.dt.date,
        lambda d: d.dt.tz_localize("Asia/Tokyo"),
        *(
            lambda d, text=text: d.dt.strftime(text)
            for text in (
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%Y-%m-%dT%H:%M:%S+02:00",
                "%d/%m/%Y",
                "%m/%d/%Y %I:%M %p",
                "%d.%m.%Y %H:%M",
                "%d-%b-%y",
                "%d%b%Y",
                "%B %d, %Y",
            )
        ),
    ],
)
def test_dates_count_from_the_first_visit(form, visits, dates, prep):
    panel = prep(visits.assign(day=form(dates)))
    assert_allclose(panel.time[:24], visits["day"] - visits.groupby("id")["day"].transform("min"))
    assert "days since each subject's first visit" in panel.notes[0]


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.astype(str)])
def test_durations_are_days(form, visits, prep):
    panel = prep(visits.assign(day=form(pd.to_timedelta(visits["day"], "h"))))
    assert_allclose(panel.time[:24], visits["day"] / 24)


def test_origins(visits, dates, prep):
    dated = visits.assign(day=dates)
    assert_allclose(prep(dated, time_origin=START).time[:24], visits["day"])
    assert_allclose(prep(dated, time_origin="2019-12-31").time[:24], visits["day"] + 1)
    assert_allclose(prep(visits, time_origin=10).time[:24], visits["day"] - 10)
    assert not prep(visits, time_origin="first_visit").time[::3].any()
    people = pd.DataFrame({"id": range(5, 13), "entry": pd.date_range(START, periods=8)})
    panel = prep(dated, subjects=people, time_origin="entry")
    assert_allclose(panel.time[:24], visits["day"] - (visits["id"] - 5))
    with pytest.raises(InputError, match=r"time_origin.*'first_visit'"):
        prep(dated, time_origin="entry")


def test_ambiguous_dates_need_a_format_which_is_kept(visits, prep):
    visits["day"] = ["01/02/2024", "01/03/2024", "02/03/2024"] * 8
    with pytest.raises(InputError, match=r"date_format='%d/%m/%Y' .* or date_format='%m/%d/%Y'"):
        prep(visits)
    assert prep(visits, date_format="%m/%d/%Y").time[:3].tolist() == [0, 1, 32]
    schema = prep(visits, date_format="%d/%m/%Y").schema
    assert prepare_new(schema, visits[:3]).time[:3].tolist() == [0, 29, 30]


@pytest.mark.parametrize("bad", ["31/02/2020", "02/13/2020", "soon", "43831"])
def test_a_bad_date_is_named(bad, visits, dates, prep):
    visits["day"] = dates.dt.strftime("%d/%m/%Y")
    visits.loc[4, "day"] = bad
    with pytest.raises(InputError, match=f"not a date.*{bad}.* row 4 "):
        prep(visits)


def test_dates_written_as_numbers(visits, dates, prep):
    compact = visits.assign(day=dates.dt.strftime("%Y%m%d").astype(int))
    with pytest.raises(InputError, match="look like dates"):
        prep(compact)
    assert_allclose(prep(compact, date_format="%Y%m%d", time_origin=START).time[:24], visits["day"])
    assert "spreadsheet's date numbers" in prep(visits.assign(day=visits.day + 43831)).cautions[0]


def test_seasons_from_the_first_visit_get_a_caution(visits, dates, prep):
    options = {"data": visits.assign(day=dates), "trend": "seasonal(365.25)"}
    assert "calendar seasons" in prep(**options).cautions[0]
    assert prep(**options, time_origin=START).cautions == ()


@pytest.mark.parametrize(
    "spec", ["constant", "linear", "quadratic", "spline", "spline(2)", "spline(6)", "seasonal(12)"]
)
def test_basis_is_orthonormal_and_converts_to_the_raw_basis(spec):
    time = np.random.default_rng(0).uniform(50, 90, 200)
    trend = build_trend(spec, time, "y")
    basis = trend.basis(time)
    assert (basis[:, 0] == 1).all()
    assert_allclose(basis.T @ basis / 200, np.eye(trend.size), atol=1e-10)

    grid = np.linspace(20, 120, 41)
    if trend.kind == "spline":
        spline = CubicSpline(trend.knots, np.eye(trend.size), bc_type="natural")
        inside = np.clip(grid, time.min(), time.max())
        raw = spline(inside) + spline(inside, 1) * (grid - inside)[:, None]
        raw[:, 0] = 1
    elif trend.kind == "seasonal":
        raw = np.column_stack([grid**0, np.sin(np.pi * grid / 6), np.cos(np.pi * grid / 6)])
    else:
        raw = np.vander(grid, trend.size, increasing=True)
    assert_allclose(trend.basis(grid), raw @ trend.to_user, atol=1e-8)


@pytest.mark.parametrize(
    "spec",
    ["cubic", "spline(1)", "spline(2.5)", "seasonal", "linear(2)", 2, "spline", "seasonal(6)"],
)
def test_unusable_trends(spec):
    with pytest.raises(InputError, match="trend"):
        build_trend(spec, np.array([0.0, 6, 12, 18] * 5), "y")
