"""A paper's first table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lamb_long as ll


def test_features_are_described_at_the_first_visit_and_never_tested(study):
    first = study.visits.groupby("id").first()
    second = first[study.fit.labels[first.index] == 2]
    table = first.assign(at_entry=first["tilted"]).reset_index()
    result = study.fit.describe(table, columns=["age", "shifted", "at_entry"])
    cells = result.table["Cluster 2"]
    assert cells["Subjects", "n (%)"] == "24 (40%)"
    quartiles = second["tilted"].quantile([0.5, 0.25, 0.75])
    assert cells["tilted", "median (IQR)"] == "{:.3g} ({:.3g} to {:.3g})".format(*quartiles)
    assert cells["grade", "high, n (%)"].startswith(f"{(second['grade'] == 'high').sum()} (")
    expected = stats.kruskal(second["age"], first["age"].drop(second.index)).pvalue
    assert result.p_values.to_dict() == {"age": pytest.approx(expected)}
    assert study.fit.describe().p_values["age"] == pytest.approx(expected)


def test_categories_are_counted_among_those_known_and_text_stays_text(study):
    site = pd.Series(np.where(study.truth == 1, "<b>north", "south"), study.truth.index)
    site.iloc[:6] = None
    result = study.fit.describe(site.rename("site").rename_axis("id").reset_index())
    rows = result.table.loc["site"]
    assert rows.loc["<b>north, n (%)"].tolist() == ["30 (56%)", "30 (100%)", "0 (0%)", "<0.001"]
    assert rows.loc["missing, n"].tolist() == ["6", "6", "0", ""]
    assert "<b>" not in result._repr_html_()


def test_a_column_that_varies_within_subjects_is_left_out_aloud_or_refused(study):
    with pytest.warns(ll.LambLongWarning, match="Left out 'dose'"):
        assert "dose" not in study.fit.describe(study.visits).table.index
    with pytest.raises(ll.InputError, match="different values for subject"):
        study.fit.describe(study.visits, columns=["dose"])
