"""New subjects in other units, codes or scales than the fit's."""

import numpy as np
import pandas as pd
import pytest

from lamb_long.data import Panel, prepare, prepare_new


def cohort(seed, n):
    rng = np.random.default_rng(seed)
    who, visit = np.repeat(np.arange(n), 4), np.tile(np.arange(4), n)
    return pd.DataFrame(
        {
            "id": who,
            "month": 6 * visit + rng.uniform(0, 2, 4 * n),
            "sex": rng.integers(0, 2, n)[who],
            "height": rng.normal(170, 9, n)[who],
            "dose": rng.uniform(10, 40, 4 * n),
            "bili": np.exp(rng.normal(0.3, 1, n)[who] + rng.normal(0, 0.2, 4 * n)),
            "temp": rng.normal(37, 0.4, 4 * n),
        }
    )


@pytest.fixture(scope="module")
def schema():
    """As a saved fit has it."""
    panel = prepare(cohort(0, 150), id="id", time="month", covariates=["sex", "height", "dose"])
    return Panel.from_dataset(panel.to_dataset()).schema


@pytest.mark.parametrize("n", [1, 3, 200])
def test_subjects_like_the_fitted_ones_pass(schema, n):
    for seed in range(1, 6):
        new = cohort(seed, n)
        assert prepare_new(schema, new).cautions == ()
        assert prepare_new(schema, new.drop_duplicates("id")).cautions == ()


@pytest.mark.parametrize(
    ("column", "factor", "offset", "n", "words"),
    [
        ("month", 30.4, 0, 1, "The times in 'month' run from"),
        ("month", 1, 600, 5, "another origin"),
        ("month", 1 / 12, 0, 1, "Visits are typically 0.5"),
        ("month", 1 / 4.3, 0, 20, "Visits are typically 1.4"),
        ("bili", 17.1, 0, 40, "features, .* range: 'bili'"),
        ("bili", 1 / 17.1, 0, 40, "features, .* range: 'bili'"),
        ("temp", 1.8, 32, 1, r"range: 'temp' \(9.* in the fit 35"),
        ("height", 0.01, 0, 1, "covariates, .* range: 'height'"),
        ("dose", 1000, 0, 2, "covariates, .* range: 'dose'"),
        ("sex", 1, 1, 10, r"'sex' has a code that the fit has not seen \(2\) .* only 0, 1\."),
    ],
)
def test_other_units_and_codes_are_named(schema, column, factor, offset, n, words):
    new = cohort(1, n)
    panel = prepare_new(schema, new.assign(**{column: factor * new[column] + offset}))
    assert pd.Series(panel.cautions).str.contains(words).tolist() == [True]


def test_a_gap_that_is_filled_with_the_mean_is_no_code(schema):
    new = cohort(1, 6)
    new["sex"] = new["sex"].where(new["id"] > 0)
    (caution,) = prepare_new(schema, new, missing_covariates="fill").cautions
    assert "is filled with the mean" in caution


def reads(seed, depth):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(depth, [0.6, 0.3, 0.0995, 0.0005], 60)
    keys = [np.repeat(np.arange(20), 3), np.tile(np.arange(3), 20)]
    return pd.DataFrame(counts, pd.MultiIndex.from_arrays(keys, names=["id", "day"]), [*"abcd"])


@pytest.mark.parametrize(("fitted", "given"), [(2000, 100), (2000, 1), (100, 2000), (1, 100)])
def test_log_ratios_do_not_depend_on_the_scale_of_new_parts(fitted, given):
    schema = prepare(reads(0, 2000) / (2000 / fitted), id="id", time="day", transform="clr").schema
    same, other = (prepare_new(schema, reads(1, 2000) / (2000 / k)) for k in (fitted, given))
    np.testing.assert_allclose(other.modelled(3), same.modelled(3))
    assert same.cautions == ()
    assert f"add up to {given:,}, and the fit's to {fitted:,}" in other.cautions[0]


def test_deeper_counts_keep_half_a_read():
    schema = prepare(reads(0, 2000), id="id", time="day", transform="clr").schema
    panel = prepare_new(schema, deep := reads(1, 50_000))
    logs = np.log(deep + 0.5)
    np.testing.assert_allclose(panel.modelled(3), logs["d"] - logs.mean(axis=1))
