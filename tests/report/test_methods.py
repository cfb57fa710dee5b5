"""The methods paragraph says how the data were chosen and completed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lamb_long.analysis.findings import Findings
from lamb_long.report.methods import methods_paragraph
from tests.support.fits import _by_hand


def test_selected_rows_and_filled_covariates_are_stated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(18) // 3, "time": np.arange(18) % 3, "kind": None})
    data = data.assign(y=rng.normal(size=18), age=np.repeat([40, 52, np.nan, 47, 61, 38], 3))
    options = {"where": {"kind": None}, "covariates": ["age"], "missing_covariates": "fill"}
    text = methods_paragraph(_by_hand(data, [[0, 0, 0, 1, 1, 1]] * 4, **options)._findings)
    assert "We used the records with kind empty. A missing covariate took" in text


def test_gaps_in_the_data_are_counted():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(18, 2)), columns=["a", "b"])
    data = data.assign(id=np.arange(18) // 3, time=np.arange(18) % 3).iloc[:-2]
    data.loc[[0, 4, 7, 9], "a"] = np.nan
    text = methods_paragraph(_by_hand(data, [[0, 0, 0, 1, 1, 1]] * 4)._findings)
    assert "median of 3 visits (range 1 to 3), at times from 0 to 2, and at those 12% of" in text


@pytest.mark.parametrize("replaced", [False, True])
def test_a_consensus_is_named_only_if_it_is_reported(study, replaced):
    clustering = study.fit._clustering
    found = np.roll(clustering.found, 3 * replaced)
    text = methods_paragraph(Findings.of(replace(clustering, found=found, by_components=False)))
    assert "Binder loss" in text
    assert ("consensus of four other rules" in text) == replaced
