"""A fit written into an AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest

import lamb_long as ll


def _samples(study, names=("grade", "other", "idle", "aged", "tilted", "shifted")):
    obs = study.visits.sample(frac=1, random_state=0)[["id", "day"]].reset_index(drop=True)
    values = np.zeros((len(obs), len(names)))
    return anndata.AnnData(values, obs.rename(index=str), pd.DataFrame(index=list(names)))


def test_shuffled_samples_and_variables_get_their_own_results(study, tmp_path):
    fit, adata = study.fit, _samples(study)
    fit.annotate(adata)
    ids = adata.obs["id"]
    assert adata.obs["lamb"].tolist() == fit.labels[ids].astype(str).tolist()
    assert np.array_equal(adata.obsm["X_lamb"], fit.factor_scores.loc[ids])
    assert np.array_equal(adata.obsm["lamb_membership"], fit.membership.loc[ids])
    assert np.array_equal(adata.varm["lamb_loadings"][5], fit.loadings.loc["shifted: level"])
    assert np.array_equal(adata.varm["lamb_loadings_slope"][4], fit.loadings.loc["tilted: slope"])
    assert np.isnan(adata.varm["lamb_loadings"][1]).all()
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "a.h5ad")
    saved = anndata.read_h5ad(tmp_path / "a.h5ad").uns["lamb"]["markers"]
    assert np.array_equal(saved["effect"], fit.markers()["effect"])


def test_what_does_not_match_is_missing_and_named(study):
    adata = _samples(study, ["shifted", "tilted", "aged", "idle"])
    adata.obs["id"] = adata.obs["id"].replace("p7", "stranger")
    with pytest.warns(ll.LambLongWarning) as caught:
        study.fit.annotate(adata)
    text = " ".join(str(warning.message) for warning in caught)
    assert "6 rows" in text and "'p7'" in text and "'grade'" in text
    assert adata.obs["lamb"].isna().equals(adata.obs["id"] == "stranger")


def test_row_numbers_are_not_taken_for_ids(by_hand):
    fit = by_hand([np.repeat([0, 1], [6, 4])] * 20)
    obs = pd.DataFrame({"patient": np.arange(10)[::-1]}, list(map(str, range(10))))
    adata = anndata.AnnData(np.zeros((10, 2)), obs, pd.DataFrame(index=["a", "b"]))
    with pytest.raises(ll.InputError, match="only their numbers"):
        fit.annotate(adata)
    with pytest.raises(ll.InputError, match="Did you mean 'patient'"):
        fit.annotate(adata, id="patients")
    assert list(adata.obs) == ["patient"]
    fit.annotate(adata, id="patient", key="groups")
    assert adata.obs["groups"].tolist() == ["2"] * 4 + ["1"] * 6
