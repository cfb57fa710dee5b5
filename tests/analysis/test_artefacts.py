"""Clusters that follow how the subjects were measured, and true ones that only seem to."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from lamb_long.analysis import artefacts
from lamb_long.data import Panel, prepare

N, WIDTH = 60, 20
WHO = np.repeat(np.arange(N), 4)
LABELS = np.arange(N) % 2
SECOND = LABELS[WHO][:, None] == 1


def visits(factor=1.0, seed=0, **columns):
    """Counts whose means the second cluster multiplies by a factor."""
    rng = np.random.default_rng(seed)
    means = 200 * rng.lognormal(0, 0.2, (N, WIDTH))[WHO] * np.where(SECOND, factor, 1)
    table = pd.DataFrame(rng.poisson(means)).add_prefix("g")
    own = {name: np.asarray(values)[WHO] for name, values in columns.items()}
    return table.join(pd.DataFrame({"id": WHO, "day": np.tile(np.arange(4), N), **own}))


def told(data, labels=LABELS, **options):
    panel = Panel.from_dataset(prepare(data, id="id", time="day", **options).to_dataset())
    return artefacts.describe_artefacts(panel, labels, pd.RangeIndex(1, 9), False)


def blanked(value):
    """Half of the second cluster's cells have the value."""
    table, genes = visits(), [f"g{k}" for k in range(WIDTH)]
    hit = SECOND & (np.random.default_rng(1).random((len(WHO), WIDTH)) < 0.5)
    table[genes] = np.where(hit, value, table[genes] * (1 + hit.mean(1, keepdims=True) * 2))
    return table


def test_depth_is_named_with_its_size_and_a_remedy():
    (text,) = told(visits(3))
    assert re.search(r"totals .*\(correlation 1.00\).* 4,\d+ in cluster 1 and 12,\d+ in cl", text)
    assert "exposure='total'" in text
    assert told(visits(3), np.arange(N) // 30) == []


def test_true_clusters_may_differ_in_their_totals_and_zeros():
    assert told(visits(np.repeat([5, 1], 10))) == []
    assert told(visits(np.repeat([0, 1], [8, 12]))) == []
    assert told(visits(1.2)) == []


def test_zeros_gaps_and_visits():
    assert "the share of zeros" in told(blanked(0))[0]
    assert "the share of missing values" in told(blanked(np.nan))[-1]
    (text,) = told(visits().query("id % 2 == 0 or day < 2"))
    assert "number of visits" in text
    assert "2 in cluster 2 and 4 in cluster 1" in text


@pytest.mark.parametrize("labels", [LABELS, np.arange(N) % 4, np.arange(N) % 8])
def test_an_unused_column_whose_remedy_can_be_pasted(labels):
    table = visits(plate=np.arange(N) % 4 + 1.0, site=np.array(["a", "b", "c"])[np.arange(N) // 20])
    table.loc[table["id"] == 0, "plate"] = np.nan
    (text,) = told(table, labels, ignore=["plate", "site"])
    assert "unused column 'plate' (correlation 1.00)" in text
    options = {k: ast.literal_eval(v) for k, v in re.findall(r"(\w+)=([^=(]+) \(--", text)}
    assert told(table, labels, ignore=["plate", "site"], **options) == []
    assert options["levels"] == {"plate": [1, 2, 3, 4]}
    assert "taken as a slope" in told(table.dropna(), labels[1:], covariates=["plate"])[0]


def test_a_column_of_the_table_of_subjects_in_a_sampled_cohort(monkeypatch):
    monkeypatch.setattr("lamb_long.data.checks.unused.MOST_SUBJECTS", 40)
    monkeypatch.setattr(artefacts, "MOST_SUBJECTS", 40)
    people = pd.DataFrame({"id": range(N), "run": np.where(LABELS, "May", "June")})[::-1]
    run, totals = told(visits(3), subjects=people)
    assert ("'run'" in run, "totals" in totals) == (True, True)
    panel = prepare(visits(), id="id", time="day", subjects=people)
    assert "May" not in str(panel.to_dataset().attrs)


def test_chance_is_not_reported():
    rng = np.random.default_rng(0)
    columns = {f"c{k}": rng.integers(0, 2 + k % 14, N) for k in range(100)}
    panel = prepare(visits(**columns), id="id", time="day", ignore=list(columns))
    assert len(panel.unused) == 100
    for count in (2, 3, 5, 8):
        labels = rng.integers(0, count, N)
        assert artefacts.describe_artefacts(panel, labels, pd.RangeIndex(count), False) == []


def test_several_assays_are_judged_apart():
    (text,) = told({"rna": visits(3), "other": visits(seed=1)})
    assert "in assay 'rna'" in text
    assert "exposure={'rna': 'total'}" in text
    (text,) = told({"rna": visits().query("id % 2 == 0"), "other": visits(seed=1)})
    assert "who has assay 'rna'" in text
