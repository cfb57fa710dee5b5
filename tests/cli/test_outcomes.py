"""The flags of ``lamb-long outcomes`` reach the methods."""

import numpy as np
import pandas as pd
import pytest

from lamb_long.cli.outcomes import Questions, _rows


def test_every_flag_is_passed_on(by_hand, tmp_path):
    fit, rng = by_hand([np.repeat([0, 1], 40)] * 2), np.random.default_rng(0)
    columns = {"end": rng.integers(2, 9, 80), "came": np.arange(80) % 2, "w": rng.gamma(9, size=80)}
    table = pd.DataFrame(columns | {"id": range(80), "status": rng.choice(list("abc"), 80)})
    table = table.assign(site=table["id"] % 3, home=table["id"] // 4, code="OS")
    pd.concat([table, table.assign(code="PFS", end=1)]).to_csv(tmp_path / "a.csv")
    shared = {"time": "end", "event": "status", "entry": "came", "ties": "breslow"}
    shared |= {"groups": "home", "weights": "w", "correction": "two-step", "adjust": ["site"]}
    shared |= {"event_value": ["a"], "censored_value": ["c"]}
    flags = {"levels": ["site=2,1,0"], "where": ["code=OS"], "risk_at": ["3,5"], "start": "0.5"}
    answers = Questions(**shared, **flags).answer(fit, tmp_path / "a.csv", {})
    expected = fit.survival(table, **shared, levels={"site": [2, 1, 0]}, risk_at=[3, 5], start=0.5)
    assert str(answers[0][1]) == str(expected)
    rows = _rows(answers).set_index("analysis")
    assert rows.loc["competing", "upper"] == pytest.approx(expected.competing.table["upper"].item())


def test_new_subjects_are_placed_and_compared(run, study, tmp_path):
    visits = study.visits.assign(id="new " + study.visits["id"]).iloc[60:]
    visits.to_csv(tmp_path / "new.csv", index=False)
    study.fit.save(tmp_path / "fit.nc")
    visits.assign(score=visits["age"] ** 2).to_csv(tmp_path / "table.csv")
    saved, table, new = (tmp_path / name for name in ("fit.nc", "table.csv", "new.csv"))
    status, out, _ = run("outcomes", saved, table, "--outcome", "score", "--new-subjects", new)
    assert status == 0
    assert "(50 subjects)" in out
    assert "a fit to others" in " ".join(out.split())
