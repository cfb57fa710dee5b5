"""Subjects copied under several ids are named, and those who agree by chance are not."""

import numpy as np
import pandas as pd
import pytest

from lamb_long.data import prepare


def test_every_copy_is_named(study, read):
    panel = read(pd.concat(study.assign(id=study["id"] + f"-{k}") for k in range(3)))
    (caution,) = panel.cautions
    assert "12 subjects seem to be copied under 36 ids" in caution
    assert len(panel.ids) == 36
    for id in study["id"].unique():
        assert f"('{id}-0', '{id}-1', '{id}-2')" in caution + " ".join(panel.notes)


def test_one_copy_in_any_order_of_rows(study, read):
    copy = study[8:12].assign(id="Q")[::-1]
    (caution,) = read(pd.concat([copy, study])).cautions
    assert "1 subject seems to be copied under 2 ids" in caution
    assert "('P02', 'Q')" in caution
    for other in (copy.assign(alb=copy["alb"] + 0.01), copy.assign(day=copy["day"] + 1)):
        assert read(pd.concat([other, study])).cautions == ()


def test_copies_without_times():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 4))).add_prefix("x")
    panel = prepare(pd.concat([rows, rows[:1]], ignore_index=True), id=None, time=None)
    assert "('0', '20')" in panel.cautions[0]


@pytest.mark.parametrize("kind", ["rounded", "binary", "ceiling"])
def test_agreement_by_chance(kind, read):
    rng = np.random.default_rng(0)
    if kind == "rounded":
        values = rng.normal(50, 3, (1500, 1)).round()
    elif kind == "binary":
        values = rng.random((1500, 3)) < 0.2
    else:  # Ten subjects give the highest answer to every question.
        values = np.r_[np.full((30, 20), 5), rng.integers(1, 6, (1470, 20))]
    table = pd.DataFrame(values).add_prefix("x")
    assert pd.DataFrame(values.reshape(500, -1)).duplicated().any()
    panel = read(table.assign(id=table.index // 3, day=table.index % 3), automatic=False)
    assert not any("copied" in caution for caution in panel.cautions)
