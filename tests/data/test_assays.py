"""Several assays in one panel: each is read as it would be alone."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

from lamb_long import InputError
from lamb_long.data import Panel, prepare, prepare_new

KEYS = {"id": "subject", "time": "day"}


@pytest.fixture
def sheet():
    who = np.repeat(np.arange(12), 3)
    names = [f"s{k}" for k in range(36)]
    days, age = np.tile([0, 7, 30], 12), 30 + 3 * who
    return pd.DataFrame({"sample": names, "subject": who, "day": days, "age": age})


@pytest.fixture
def assays(sheet):
    """Counts of the last eight subjects, and intensities of all. Both have g0."""
    rng, genes = np.random.default_rng(0), [f"g{k}" for k in range(12)]
    depth = rng.uniform(100, 900, 24)
    counts = rng.poisson(rng.lognormal(0, 0.2, (12, 24)) * depth)
    return {
        "rna": pd.DataFrame(counts, genes, sheet["sample"][12:]),
        "protein": pd.DataFrame(rng.lognormal(5, 0.3, (3, 36)), ["g0", "a", "b"], sheet["sample"]),
    }


def tables(assays, sheet):
    """The same with a row a visit."""
    return {
        name: sheet.join(matrix.T, on="sample", how="inner").drop(columns="sample")
        for name, matrix in assays.items()
    }


def test_each_assay_is_coded_as_it_is_alone(assays, sheet):
    options = {"samples": sheet, "covariates": ["age"], **KEYS}
    panel = prepare(assays, transform={"rna": "clr", "protein:a": "log"}, **options)
    assert panel.warnings() == []
    assert panel.ids.tolist() == list(range(12))
    assert [f.name for f in panel.schema.features][11:13] == ["rna:g11", "protein:g0"]
    assert [t.name for t in panel.schema.baseline] == ["age"]
    np.testing.assert_allclose(panel.baseline[:, 0], (np.arange(12) - 5.5) / np.arange(12).std())
    for name, transform in {"rna": "clr", "protein": {"a": "log"}}.items():
        alone, part = prepare(assays[name], transform=transform, **options), panel.of_assay(name)
        assert part.schema.features == alone.schema.features
        assert part.ids[part.subject].tolist() == alone.ids[alone.subject].tolist()
        for field in ("feature", "time", "value", "size"):
            np.testing.assert_array_equal(getattr(part, field), getattr(alone, field))


def test_log_ratios_are_within_an_assay(assays, sheet):
    panel = prepare(assays, samples=sheet, transform="clr", **KEYS)
    for name in assays:
        total = sum(panel.modelled(k) for k in panel.schema.span(name))
        np.testing.assert_allclose(total, 0, atol=1e-9)


def test_a_saved_panel_codes_new_subjects_alike(assays, sheet):
    options = {"exposure": {"rna": "total"}, "max_features": {"rna": 5}, "covariates": ["age"]}
    panel = prepare(assays, samples=sheet, **options, **KEYS)
    loaded = Panel.from_dataset(panel.to_dataset())
    assert loaded.schema == panel.schema
    again = prepare_new(loaded.schema, dict(reversed(assays.items())), samples=sheet)
    assert again.fingerprint() == panel.fingerprint()
    assert again.warnings() == []

    some = prepare_new(loaded.schema, {"protein": assays["protein"] * 1000}, samples=sheet)
    assert some.counts.tolist() == [0] * 5 + [36] * 3
    np.testing.assert_allclose(some.baseline, panel.baseline)
    assert "outside the fit's range" in some.warnings()[0]
    assert "lack the assay 'rna'" in some.warnings()[1]
    with pytest.raises(InputError, match="Give each table with its name"):
        prepare_new(panel.schema, assays["rna"], samples=sheet)
    with pytest.raises(InputError, match=r"no assay 'RNA'\. Did you mean 'rna'"):
        prepare_new(panel.schema, {"RNA": assays["rna"]}, samples=sheet)


def test_a_covariate_that_differs_between_assays_is_each_ones_own(assays, sheet):
    sheets = {
        "rna": sheet[12:].assign(batch=np.where(sheet["subject"][12:] % 2, "x", "y")),
        "protein": sheet.assign(batch=np.where(sheet["subject"] < 6, "x", "y")),
    }
    panel = prepare(assays, samples=sheets, covariates=["batch", "age"], **KEYS)
    assert [t.name for t in panel.schema.baseline] == ["rna:batch[y]", "age", "protein:batch[y]"]
    assert panel.schema.features[-1].terms == ("protein:batch[y]", "age")
    assert panel.baseline[:, 0].tolist() == [0] * 4 + [1, -1] * 4
    assert panel.baseline[:, 2].tolist() == [-1] * 6 + [1] * 6
    assert prepare_new(panel.schema, assays, samples=sheets).fingerprint() == panel.fingerprint()


def test_dates_count_from_the_first_visit_in_any_assay(assays, sheet):
    sheet["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(sheet["day"], "D")
    late = assays | {"rna": assays["rna"].drop(columns=sheet["sample"][12::3])}
    panel = prepare(late, samples=sheet, **KEYS)
    assert set(panel.of_assay("rna").time) == {7, 30}
    assert prepare_new(panel.schema, late, samples=sheet).fingerprint() == panel.fingerprint()


def test_layouts_times_and_types_of_id_may_differ(assays, sheet):
    rna, protein = tables(assays, sheet).values()
    long = protein.drop(columns="age").melt(["subject", "day"]).astype({"subject": str})
    once = rna[rna["day"] == 0].drop(columns=["day", "age"]).rename(columns={"subject": "donor"})
    panel = prepare(
        {"rna": once, "protein": long},
        id={"rna": "donor", "protein": "subject"},
        time={"rna": None, "protein": "day"},
        names_from={"protein": "variable"},
        values_from={"protein": "value"},
        ignore=["rna:g1"],
    )
    assert (len(panel.ids), len(panel.schema.features), panel.schema.time) == (12, 14, "day")
    assert [str(panel.schema.features[k].trend) for k in (0, -1)] == ["constant", "linear"]
    rows = panel.rows([f.name for f in panel.schema.features].index("protein:a"))
    assert (np.diff(panel.subject[rows]) >= 0).all()
    found = pd.Series(panel.value[rows]).groupby(panel.ids[panel.subject[rows]].map(int)).sum()
    np.testing.assert_allclose(found, protein.groupby("subject")["a"].sum())


def test_a_remedy_is_written_for_its_assay_and_works(assays, sheet):
    (warning,) = prepare(assays, samples=sheet, **KEYS).warnings()
    assert warning.startswith("In assay 'rna': ")
    assert "(--exposure rna=total)" in warning
    exposure = ast.literal_eval(re.search(r"exposure=(\{.*?\})", warning)[1])
    assert prepare(assays, samples=sheet, exposure=exposure, **KEYS).warnings() == []


def test_samples_that_no_assay_has_are_still_listed(assays, sheet):
    fewer = {name: matrix.drop(columns="s35") for name, matrix in assays.items()}
    assert set(prepare(fewer, samples=sheet, **KEYS).excluded["name"]) == {"s35"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": {"g0": "log"}}, "'g0', which is not an assay.*as in 'rna:g0'"),
        ({"transform": {"rna": "clr", "rna:g0": "log"}}, "both for all of assay 'rna'"),
        ({"max_features": {"rnaa": 3}}, "Did you mean 'rna'"),
        ({"time": {"rna": "day"}}, "In assay 'protein': time .* not for this"),
        ({"exposure": "total"}, "In assay 'protein': .*to some assays only"),
        ({"features": ["protein:c"]}, "In assay 'protein': There is no column 'c'"),
    ],
)
def test_options_that_cannot_be_placed(assays, sheet, options, message):
    with pytest.raises(InputError, match=message):
        prepare(assays, samples=sheet, **KEYS | options)


def test_assays_that_cannot_be_matched(assays, sheet):
    rna, protein = tables(assays, sheet).values()
    with pytest.raises(InputError, match="No subject of assay 'rna'"):
        prepare({"rna": rna, "protein": protein.assign(subject=protein["subject"] + 50)}, **KEYS)
    numbered = {name: matrix.T.reset_index(drop=True) for name, matrix in assays.items()}
    with pytest.raises(InputError, match="have only numbers"):
        prepare(numbered, id=None, time=None)
    named = prepare({name: matrix.T for name, matrix in assays.items()}, id=None, time=None)
    assert named.coverage().sum(1).tolist() == [24, 36]
    with pytest.raises(InputError, match="cannot be called 'a:b'"):
        prepare({"a:b": rna}, **KEYS)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning", "ignore:.*inplace")
def test_a_mudata_is_its_modalities_with_its_obs(assays, sheet, tmp_path):
    anndata, mudata = map(pytest.importorskip, ("anndata", "mudata"))
    whole = mudata.MuData({name: anndata.AnnData(matrix.T) for name, matrix in assays.items()})
    whole.obs = whole.obs.join(sheet.set_index("sample"))
    expected = prepare(assays, samples=sheet, **KEYS).fingerprint()
    assert prepare(whole, **KEYS).fingerprint() == expected
    assert "day" not in whole.mod["rna"].obs
    whole.write(tmp_path / "both.h5mu")
    assert prepare(tmp_path / "both.h5mu", **KEYS).fingerprint() == expected
