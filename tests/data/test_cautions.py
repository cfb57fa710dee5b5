"""Unsuitable families get one note, and clustered Gaussian data get none."""

import numpy as np
import pandas as pd
import pytest

from lamb_long.data import prepare
from lamb_long.datasets import simulate


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("paper", {"scenario": 1, "n_clusters": 4}),
        ("paper", {"scenario": 2, "n_clusters": 2, "signal": 5}),
        *((name, {}) for name in ("unequal", "null_correlated", "half_missing", "mixed_types")),
        ("curvature", {}),
        ("discrete_signal", {}),
    ],
)
def test_suitable_data_get_no_caution(design, options):
    data, _, families = simulate(design, **options)
    panel = prepare(
        data, id="id", time="time", names_from="feature", values_from="value", families=families
    )
    assert panel.cautions == ()


def test_one_note_names_each_feature_and_its_remedy():
    rng = np.random.default_rng(0)
    columns = {
        "counts": rng.poisson(1.5, 600),
        "skew": rng.lognormal(0, 1.2, 600),
        "tails": rng.standard_t(2, 600),
        "overdispersion": rng.negative_binomial(2, 0.1, 600),
        "change": np.repeat(rng.normal(size=100), 6),
        "once": ["New York", "Oslo"] * 299 + ["Oslo", "<b>Oslo</b>"],
    }
    frame = pd.DataFrame({f"y{k}": column for k, column in enumerate(columns.values())})
    frame["coded"] = np.r_[-999, rng.normal(size=599)]
    frame = frame.assign(id=np.arange(600) // 6, t=np.arange(600) % 6, fine=rng.normal(size=600))
    named = {"y1": "gaussian", "y2": "gaussian", "y3": "poisson"}
    code, note = prepare(frame, id="id", time="t", families=named).cautions
    assert "'coded' has a value far from the others ('-999') in row 0 " in code
    for k, (word, part) in enumerate(zip(columns, note.split(";"), strict=True)):
        assert word in part
        assert f"'y{k}'" in part
    assert "fine" not in note

    assert prepare(frame, id="id", time="t", features=["y1", "y2"]).cautions == ()
    families = {"y0": "poisson", "y2": "student_t", "y3": "negative_binomial"}
    assert prepare(frame, id="id", time="t", features=families, families=families).cautions == ()


def test_a_forgotten_covariate(visits, prep):
    assert "no change within any subject in 'sex'" in prep(visits, covariates=["age"]).cautions[0]


def test_ids_that_look_alike(visits, prep):
    visits["id"] = visits["id"].astype(str)
    visits.loc[6, "id"] = "007"
    assert "'007' and '7'" in prep(visits).cautions[0]
