"""The methods paragraph says how the data were chosen and completed."""

import numpy as np
import pandas as pd

from lamb_long.report.methods import methods_paragraph
from tests.support.fits import _by_hand


def test_selected_rows_and_filled_covariates_are_stated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(18) // 3, "time": np.arange(18) % 3, "kind": None})
    data = data.assign(y=rng.normal(size=18), age=np.repeat([40, 52, np.nan, 47, 61, 38], 3))
    options = {"where": {"kind": None}, "covariates": ["age"], "missing_covariates": "fill"}
    text = methods_paragraph(_by_hand(data, [[0, 0, 0, 1, 1, 1]] * 4, **options)._findings)
    assert "We used the records with kind empty. A missing covariate took" in text
