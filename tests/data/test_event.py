"""The follow-up of a joint fit: how it is read, doubted and refused."""

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.data import prepare
from tests.support import events

VISITS = events.simulate()[0].assign(end=lambda table: 1 * (table["end"] == "death"))
PEOPLE = VISITS.drop_duplicates("id")[["id", "years", "end"]]
NUMBER = pd.Series(pd.factorize(VISITS["id"])[0])
LAST = ~VISITS["id"].duplicated(keep="last")


def read(data=VISITS, **options):
    return prepare(data, **events.OPTIONS | options)


def as_dates(years):
    return pd.Timestamp("2010-01-01") + pd.to_timedelta(7 * NUMBER + 365 * years, "D")


@pytest.mark.parametrize(
    ("options", "unit"),
    [
        ({}, 1),
        ({"data": VISITS.drop(columns=["years", "end"]), "subjects": PEOPLE[::-1]}, 1),
        ({"data": VISITS.assign(years=VISITS["years"].where(LAST), end=VISITS["end"][LAST])}, 1),
        ({"data": VISITS.assign(end=VISITS["end"].map({0: "Alive", 1: "Dead"}))}, 1),
        (
            {"data": VISITS.assign(year=as_dates(VISITS["year"]), years=as_dates(VISITS["years"]))},
            365,
        ),
        ({"data": VISITS.drop_duplicates("id").drop(columns="year"), "time": None}, 1),
        (
            {
                "data": VISITS.assign(end=VISITS["end"] + 1),
                "event": {"time": "years", "event": "end", "event_value": 2},
            },
            1,
        ),
    ],
)
def test_each_layout_gives_the_same_follow_up(options, unit):
    panel = read(**options)
    np.testing.assert_allclose(panel.fates.end / unit, PEOPLE["years"], atol=1e-6)
    np.testing.assert_array_equal(panel.fates.cause, PEOPLE["end"])
    assert not panel.fates.entry.any() and not panel.cautions
    assert [feature.name for feature in panel.schema.features] == ["marker", "a", "b", "idle"]


def test_causes_pieces_and_rates():
    visits = events.simulate()[0]
    panel, people = read(visits), visits.drop_duplicates("id")
    event, counts = panel.schema.event, people["end"].value_counts()[["death", "transplant"]]
    assert event.causes == ("end[death]", "end[transplant]")
    np.testing.assert_allclose(event.rates, counts / people["years"].sum())
    ended = people["years"][people["end"] != "censored"]
    assert np.histogram(ended - 1e-9, event.knots)[0].tolist() == [20] * 5


def test_entry_at_a_time_or_at_the_first_visit():
    panel = read(event=("years", "end", 1))
    np.testing.assert_array_equal(panel.fates.known, PEOPLE["years"] >= 1)
    assert panel.schema.event.knots[0] == 1
    assert f"{(PEOPLE['years'] < 1).sum()} subjects with follow-up that ended" in panel.cautions[0]
    aged = VISITS.assign(year=VISITS["year"] + NUMBER, years=VISITS["years"] + NUMBER)
    assert read(aged, event=("years", "end", "first_visit")).fates.entry.tolist() == [*range(160)]


def test_the_hazard_may_have_fewer_covariates():
    assert read().schema.event.terms == ("age",)
    assert read(event={"time": "years", "event": "end", "covariates": []}).schema.event.terms == ()


@pytest.mark.parametrize(
    ("columns", "event", "message"),
    [
        ({}, "end", r"as in \('years', 'died'\)"),
        ({}, ("yeers", "end"), "Did you mean 'years'"),
        ({}, ("end", "years"), r"Name the time first, as in event=\('years', 'end'\)"),
        ({}, ("year", "end"), "both as time and as the event"),
        ({}, ("years", "end", np.inf), "a column or a finite time"),
        ({}, {"time": "years", "event": "end", "entri": 0}, "Did you mean 'entry'"),
        ({}, {"time": "years", "event": "end", "covariates": ["sex"]}, "'sex' is not one of"),
        ({"end": 0}, None, "No subject has an event"),
        ({"end": VISITS["end"] + 1}, None, "neither 0 nor 1.*'event_value': ...}"),
        ({"end": VISITS["end"] * LAST}, None, "different values for subject 'p006'"),
        ({"years": VISITS["years"].mask(NUMBER == 3, -9)}, None, "negative times.* rows 12, 13"),
        ({"year": 365 * VISITS["year"]}, None, "on different clocks"),
        ({"came": 3.0}, ("years", "end", "came"), "'came' is later than 'years'"),
    ],
)
def test_bad_follow_up_is_refused(columns, event, message):
    with pytest.raises(ll.InputError, match=message):
        read(VISITS.assign(**columns), event=event or ("years", "end"))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"years": 365 * VISITS["years"]}, "may be in different units"),
        ({"years": VISITS["years"] + 4}, "give 4.0 as the third item"),
        ({"years": VISITS["years"] + 50, "year": VISITS["year"] + 50}, "give 'first_visit'"),
        ({"years": VISITS["years"].mask(NUMBER == 3, 0.5)}, "after the end .* 1 subject: 'p003'"),
        ({"end": VISITS["end"].mask(NUMBER == 3)}, "leaves out 1 subject .*'p003'"),
        ({"years": VISITS["years"][VISITS["end"] == 1]}, r"biased without.*event=\(\['years', "),
        ({"end": VISITS["end"] * (NUMBER < 15)}, "rests largely on the priors"),
    ],
)
def test_doubtful_follow_up_gets_a_caution(columns, message):
    assert pd.Series(read(VISITS.assign(**columns)).cautions).str.contains(message).any()
