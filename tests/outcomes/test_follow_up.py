"""Follow-up as people have it, and tables that could be misread, against statsmodels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from statsmodels.duration.survfunc import CumIncidenceRight, survdiff

import lamb_long as ll
from lamb_long.data.panel.schema import Layout
from lamb_long.data.reading import ReadOptions

LABELS = np.repeat([0, 1], [70, 50])
COLUMNS = {"time": "end", "event": "died"}
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def fit(by_hand):
    return by_hand([LABELS] * 2)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    death, loss = rng.exponential(900 / (1 + LABELS)), rng.uniform(300, 2000, 120)
    columns = {"end": np.ceil(np.minimum(death, loss)) + 10, "died": 1 * (death < loss)}
    return pd.DataFrame({"id": range(120), "y": rng.normal(20 + LABELS, 2)} | columns)


def ratio(fit, table, **options):
    return fit.survival(table, **COLUMNS | options).effects.table[ENDS].to_numpy()[0].tolist()


def cox(table, status="died", **options):
    found = sm.PHReg(table["end"], LABELS[:, None], table[status], ties="efron", **options).fit()
    return np.exp([found.params[0], *found.conf_int()[0]])


def test_other_codings_and_layouts_give_the_same_ratio(fit, table, tmp_path):
    died, end = table["died"] == 1, table["end"]
    began = pd.Timestamp("2001-01-01") + pd.to_timedelta(table["id"] * 37 % 900, "D")
    dated = table.assign(began=began, end=began + pd.to_timedelta(end, "D"))
    dated.to_csv(tmp_path / "a.csv", date_format="%d/%m/%Y")
    labels = {"died": {0: "Alive", 1: "Dead"}}
    pyreadstat.write_sav(table, tmp_path / "a.sav", variable_value_labels=labels)
    halves = pd.concat([table.assign(since=0, end=5, died=0), table.assign(since=5)])
    endpoints = pd.concat([table.assign(code="OS"), table.assign(code="PFS", end=3, died=1)])
    cases = [
        (table.assign(died=np.where(died, "Y", "N")), {}),
        (table.assign(died=np.where(died, "Dead", "Alive")), {"event_value": "dead"}),
        (table.assign(died=died + 1), {"event_value": 2}),
        (table.assign(died=died * (1 + table["id"] % 2)), {"event_value": [1, 2]}),
        (table.assign(CNSR=~died * (1 + table["id"] % 3)), {"event": "CNSR"}),
        (tmp_path / "a.sav", {}),
        (dated, {"origin": "began"}),
        (tmp_path / "a.csv", {"entry": "began"}),
        (table.assign(end=end.where(died), seen=end.mask(died)), {"time": ["end", "seen"]}),
        (halves, {"entry": "since"}),
        (endpoints, {"where": {"code": "OS"}}),
    ]
    for data, options in cases:
        assert ratio(fit, data, **options) == pytest.approx(cox(table), rel=1e-4)
    with pytest.warns(ll.LambLongWarning, match="the last of each is used"):
        assert ratio(fit, halves) == pytest.approx(cox(table), rel=1e-4)
    for data, options, message in [
        (endpoints, {}, "--where code=OS"),
        (dated, {}, "--origin began"),
        (cases[1][0], {}, r"as in event_value='Dead' \(--event-value Dead\)\."),
        (table, {"event_value": 2}, "No fitted subject has 2"),
        (table.assign(died=table["id"] % 3 + 1), {"event_value": 2}, "--censored-value"),
        (halves.replace({"since": {5: 6}}), {"entry": "since"}, "does not begin where"),
        (table.assign(since=end + 1), {"entry": "since"}, "is later than 'end'"),
        (table, {"start": "since"}, "--entry since"),
        (table.assign(w=-1), {"weights": "w"}, "negative weights"),
    ]:
        with pytest.raises(ll.InputError, match=message):
            ratio(fit, data, **options)


def test_delayed_entry(fit, table):
    table["came"] = (table["end"] * np.random.default_rng(1).random(120) ** 3).astype(int) + 0.5
    with pytest.warns(ll.LambLongWarning, match="--entry came"):
        ratio(fit, table)
    result = fit.survival(table, **COLUMNS, entry="came")
    expected = cox(table, entry=table["came"])
    assert result.effects.table[ENDS].to_numpy()[0] == pytest.approx(expected, rel=1e-4)
    end, died, came = table[["end", "died", "came"]].to_numpy().T
    assert result.p_value == pytest.approx(survdiff(end, died, LABELS, entry=came)[1])
    first = sm.SurvfuncRight(end[:70], died[:70], entry=came[:70])
    curve = result.curves.query("cluster == 1").set_index("time").loc[first.surv_times]
    assert curve["survival"].tolist() == pytest.approx(first.surv_prob)
    assert curve["at_risk"].tolist() == first.n_risk.tolist()


def test_competing_events(fit, table):
    table["died"] *= 1 + (table["id"] % 3 == 0)
    result = fit.survival(table, **COLUMNS, event_value=1, risk_at=[500, 9000])
    for cause, effects in enumerate((result.effects, result.competing), 1):
        expected = cox(table.assign(own=table["died"] == cause), "own")
        assert effects.table[ENDS].to_numpy()[0] == pytest.approx(expected, rel=1e-4)
    first = CumIncidenceRight(table["end"][:70], table["died"][:70])
    at = np.searchsorted(first.times, 500, side="right") - 1
    risk, error = first.cinc[0][at], first.cinc_se[0][at]
    upper = 1 - (1 - risk) ** np.exp(1.959964 * error / (1 - risk) / -np.log(1 - risk))
    assert result.risks.loc[(1, 500), ["risk", "upper"]].tolist() == pytest.approx([risk, upper])
    assert np.isnan(result.risks.loc[(1, 9000), "risk"])
    curves, counts = fit.plot.survival(result).axes
    assert "Cumulative incidence" in curves.get_ylabel()
    for text in counts.texts:
        time, row = text.get_position()
        assert int(text.get_text()) == ((table["end"] >= time) & (row == LABELS)).sum()


def test_crossing_hazards_are_noticed(fit, table):
    assert fit.survival(table, **COLUMNS).proportional_p_value > 0.05
    table["end"] = np.where(LABELS, np.linspace(400, 600, 120), table["end"])
    assert fit.survival(table, **COLUMNS).proportional_p_value < 1e-3


def test_errors_by_group_and_weights(fit, table):
    table = table.assign(site=table["id"] // 10, w=1 + table["id"] % 4)
    x = sm.add_constant(LABELS)
    by_site = {"cov_type": "cluster", "cov_kwds": {"groups": table["site"]}, "use_t": True}
    expected = sm.WLS(table["y"].to_numpy(), x, table["w"]).fit(**by_site)
    result = fit.association(table, outcome="y", groups="site", weights="w")
    assert result.effects.table[ENDS[1:]].to_numpy()[0] == pytest.approx(expected.conf_int()[1])
    assert result.p_value == pytest.approx(expected.pvalues[1])
    odds = sm.GLM(table["died"].to_numpy(), x, sm.families.Binomial(), var_weights=table["w"])
    found = fit.association(table, outcome="died", weights="w").effects.table[ENDS[1:]]
    assert np.log(found.to_numpy()[0]) == pytest.approx(
        odds.fit(cov_type="HC0").conf_int()[1], 1e-3
    )
    copies = table.loc[table.index.repeat(table["w"])]
    expected = sm.PHReg(copies["end"], LABELS[copies.index, None], copies["died"]).fit()
    result = fit.survival(table, **COLUMNS, weights="w", ties="breslow")
    assert np.log(result.effects.table["estimate"].item()) == pytest.approx(
        expected.params[0], 1e-4
    )
    first = sm.SurvfuncRight(table["end"][:70], table["died"][:70], freq_weights=table["w"][:70])
    curve = result.curves.query("cluster == 1").set_index("time").loc[first.surv_times]
    assert curve["survival"].tolist() == pytest.approx(first.surv_prob)


def test_columns_that_may_be_misread_are_named(fit, table):
    code, died = table["id"] % 4, table["died"] == 1
    table = table.assign(site=code, q=code, y=table["y"] + 5 * (code % 2), censored=1 - died)
    table["smoking"] = np.where(table["id"] == 7, "current.", np.where(code, "current", "never"))
    table["slip"], table["a_2"] = table["y"].mask(table["id"] == 3, 400), fit._panel.value[2:360:3]
    for options, message in [
        ({"outcome": "y", "adjust": "site"}, "its name.*--levels site=0,1,2,3"),
        ({"outcome": "y", "adjust": "q"}, "up and down.*--levels q=0,1,2,3"),
        ({"outcome": "y", "adjust": "smoking"}, "'current[.]'.*row 7"),
        ({"outcome": "slip"}, "'400'.* row 3"),
        ({"outcome": "a_2"}, "repeats measurements of 'a'"),
    ]:
        with pytest.warns(ll.LambLongWarning, match=message):
            fit.association(table, **options)
    levels = fit.association(table, outcome="y", adjust="q", levels={"q": [1, 0, 2, 3]}).effects
    assert levels.covariates.loc[("y", "q[0]"), "estimate"] == pytest.approx(-5, abs=1)
    with pytest.warns(ll.LambLongWarning, match="may mark those without the event"):
        ratio(fit, table[["id", "end", "censored"]], event="censored")
    split = table.assign(end=table["end"].where(died), seen=table["end"].mask(died))
    with pytest.warns(ll.LambLongWarning) as caught:
        ratio(fit, split[["id", "end", "seen", "died"]])
    assert "were censored have no 'end'" in str(caught[1].message)
    assert "--time end,seen" in str(caught[1].message)
    with pytest.raises(ll.InputError, match="one column, not a list"):
        fit.association(table, outcome=["y", "died"])


def test_the_fits_codes_apply_and_an_overlap_is_noticed(by_hand, table):
    plain = by_hand([LABELS], names=["a"])
    panel, layout = plain._panel, Layout(ReadOptions(na_values=((None, "999"), (None, "0"))))
    time = panel.time * table["end"].to_numpy()[panel.subject] / 1000
    panel = replace(panel, time=time, schema=replace(panel.schema, layout=layout))
    fit = ll.Fit(panel, plain._settings, plain._draws)
    with pytest.warns(ll.LambLongWarning, match="overlaps the measurements.*--start"):
        ratio(fit, table)
    table.loc[5, "y"] = 999
    with pytest.warns(ll.LambLongWarning) as caught:
        assert fit.association(table, outcome="y").effects.n_subjects == 119
    assert "the fit's code for a missing value ('999') in row 5" in str(caught[1].message)
    with pytest.warns(ll.LambLongWarning, match="far from the others"):
        kept = fit.association(table, outcome="y", read_options={"na_values": ""})
    assert kept.effects.n_subjects == 120
