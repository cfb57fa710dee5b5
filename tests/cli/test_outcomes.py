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
