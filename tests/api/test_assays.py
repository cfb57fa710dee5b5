"""A fit of two assays, which is the saved one of format 5, in Python and on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lamb_long as ll
from lamb_long.report.methods import methods_paragraph
from tests.support import studies

SAVED = Path(__file__).parents[1] / "storage" / "saved" / "format_5.nc"


@pytest.fixture(scope="module")
def fit():
    return ll.load(SAVED)


def test_results_name_the_assay(fit):
    assert fit.labels.tolist() == studies.simulate()[1].tolist()
    assert fit.feature_importance["assay"].head(2).to_dict() == {
        "body:weight": "body",
        "blood:marker": "blood",
    }
    assert fit.variance_explained.columns.tolist() == ["body", "blood"]
    assert "blood (2 features of 90 subjects)" in methods_paragraph(fit._findings)
    markers = fit.markers()
    assert (markers["feature"].str.partition(":")[0] == markers["assay"]).all()


def test_the_summary_of_a_saved_fit_names_a_column_that_the_clusters_follow(fit):
    assert "unused column 'ward' (correlation 1.00)" in fit.summary().problems[0]
    assert "covariates={'body': ['age', 'dose', 'ward'], 'blood'" in fit.summary().problems[0]


def test_predict_takes_all_assays_or_some(fit):
    visits, truth = studies.simulate(seed=1)
    assays = studies.as_assays(visits, truth)
    assert (fit.predict(assays).idxmax(axis=1) == truth).all()
    with pytest.warns(ll.LambLongWarning, match="lack the assay 'blood'"):
        by_weight = fit.predict({"body": assays["body"]})
    # The second and third clusters have the same weight.
    np.testing.assert_allclose(by_weight[1], truth == 1, atol=0.01)
    assert by_weight.loc[truth > 1].max(axis=1).mean() < 0.9


def test_annotate_writes_the_loadings_of_the_assay_that_the_anndata_holds(fit):
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(obs=fit.labels.to_frame(), var=pd.DataFrame(index=["idle", "marker"]))
    fit.annotate(adata)
    expected = fit.loadings.loc[["blood:idle: level", "blood:marker: level"]]
    np.testing.assert_array_equal(adata.varm["lamb_loadings"], expected)
