"""What `prepare` makes of a frame, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lamb_long import InputError
from lamb_long.data import prepare, prepare_new


def values(panel, name):
    return panel.value[panel.rows([f.name for f in panel.schema.features].index(name))]


def with_cell(frame, column, value, row=4):
    cells = frame[column].tolist()
    cells[row] = value
    return frame.assign(**{column: cells})


def test_arrays_match_the_table(visits, prep):
    panel = prep(visits[::-1])
    assert panel.describe()["family"].tolist() == ["gaussian"] * 2 + ["bernoulli", "categorical"]
    assert_array_equal(values(panel, "bili"), visits["bili"])
    assert_array_equal(values(panel, "edema"), visits["edema"] == "yes")
    assert_array_equal(panel.ids[panel.subject], np.tile(visits["id"], 4))
    assert_array_equal(panel.time, np.tile(visits["day"], 4))
    age, sex = panel.schema.baseline
    assert sex.name == "sex[m]"
    assert_allclose(panel.baseline[:, 0] * age.scale + age.center, visits["age"][::3])
    assert_allclose(panel.baseline[:, 1], [-1, 1] * 4)
    bili = panel.schema.features[0]
    assert (bili.center, bili.scale) == pytest.approx((visits.bili.mean(), visits.bili.std(ddof=0)))


def test_layouts_agree_and_odd_names_work(visits, prep):
    visits = visits.rename(columns={"bili": "bili (µmol/L) + 1", "age": "âge * 2", "cells": "Na"})
    options = {"covariates": ["âge * 2", "sex"], "features": list(visits.columns[4:])}
    rows = visits.melt(list(visits.columns[:4]))
    long, wide = (
        prep(rows, names_from="variable", values_from="value", **options),
        prep(visits, **options),
    )
    assert long.schema.features == wide.schema.features
    assert_array_equal(long.value, wide.value)


@pytest.mark.parametrize(
    ("ones", "zeros", "shown"),
    [
        (["YES", "yes", " Y"], ["No", "n", "no"], "'yes'"),
        (["TRUE", "true", True], ["False", "FALSE", False], "'true'"),
        ([2, "2", 2.0], [1, "1", "1.0"], "'2'"),
        (["Male", "male", "MALE"], ["female", "Female", "female"], "'male'"),
        (["present"] * 3, ["absent"] * 3, "'present'"),
    ],
)
def test_binary_codings(ones, zeros, shown, visits, prep):
    panel = prep(visits.assign(edema=(ones + zeros) * 4))
    assert_array_equal(values(panel, "edema"), [1, 1, 1, 0, 0, 0] * 4)
    assert f"In 'edema', {shown} is taken as 1" in " ".join(panel.notes)


@pytest.mark.parametrize("token", ["NA", ".", "", " ", "n/a", "NaN", None, pd.NA])
def test_missing_values(token, visits, prep):
    panel = prep(with_cell(with_cell(visits, "bili", token), "edema", token))
    assert_array_equal(values(panel, "bili"), visits["bili"].drop(4))
    assert_array_equal(values(panel, "edema"), visits["edema"].drop(4) == "yes")


def test_ordinal_order(visits, prep):
    order = ["none", "mild", "severe"]
    grade = pd.Categorical(order * 8, order, ordered=True)
    panel = prep(visits.assign(grade=grade, score=[10, 2, 1] * 8), families={"score": "ordinal"})
    assert [(f.family, f.levels) for f in panel.schema.features[-2:]] == [
        ("ordinal", tuple(order)),
        ("ordinal", ("1", "2", "10")),
    ]
    assert_array_equal(values(panel, "score"), [2, 1, 0] * 8)


def test_trials_exposure_and_robust_scale(visits, prep):
    visits = with_cell(visits, "bili", 1e6).assign(
        n=np.arange(24) + 5, hits=[0, 1, 4] * 8, depth=2.5
    )
    families = {"hits": "binomial", "cells": "poisson", "bili": "student_t"}
    panel = prep(visits, families=families, trials="n", exposure="depth")
    assert_array_equal(panel.size, np.r_[[1] * 24, [2.5] * 24, [1] * 48, visits["n"]])
    assert panel.schema.features[0].scale < 5
    with pytest.raises(InputError, match=r"more successes than trials.* row 4 "):
        prep(with_cell(visits, "hits", 99), families=families, trials="n")


def test_covariates_per_feature(visits, prep):
    visits["dose"] = np.where(np.arange(24) < 3, np.nan, np.arange(24.0) % 5)
    visits.loc[:2, "cells"] = np.nan
    panel = prep(
        visits, features=["bili", "cells"], covariates={"bili": ["age"], "cells": ["dose", "age"]}
    )
    assert [f.terms for f in panel.schema.features] == [("age",), ("age", "dose")]
    (dose,) = panel.schema.varying
    assert not panel.varying[:24].any()
    assert_allclose(
        panel.varying[24:, 0] * dose.scale + dose.center, visits["dose"][3:], atol=1e-12
    )


def test_table_of_subjects(visits, prep):
    people = visits[["id", "age", "sex"]][::-3].astype({"id": str})
    rows = visits.drop(columns=["age", "sex"])
    assert prep(rows, subjects=people).fingerprint() == prep(visits).fingerprint()
    with pytest.raises(InputError, match="missing for the subjects '12'"):
        prep(rows, subjects=people[1:])
    with pytest.raises(InputError, match="'12' appear more than once"):
        prep(rows, subjects=pd.concat([people, people[:1]]))
    with pytest.raises(InputError, match="in both"):
        prep(visits, subjects=people)


def test_exclusions_are_listed_and_single_visits_kept(visits, prep):
    visits = visits.assign(flat=3, empty=np.nan).astype({"day": float, "cells": float})
    visits.loc[:2, ["bili", "cells", "edema", "site"]] = np.nan
    visits.loc[[3, 4], "day"] = np.nan
    panel = prep(visits)
    assert panel.excluded.to_numpy().tolist() == [
        ["feature", "flat", "constant"],
        ["feature", "empty", "no measurement"],
        ["subject", "5", "no measurement"],
        ["row", "3", "no time"],
        ["row", "4", "no time"],
    ]
    assert panel.ids.tolist() == list(range(6, 13))
    assert (panel.subject == 0).sum() == 4


def test_replicates_and_duplicates(visits, prep):
    replicate = prep(pd.concat([visits, visits[:1].assign(bili=9.0)], ignore_index=True))
    duplicate = prep(pd.concat([visits, visits[:1]], ignore_index=True))
    assert len(replicate.value) == len(duplicate.value) == 100
    assert replicate.cautions == ()
    assert "row 24 " in duplicate.cautions[0]


def test_cross_sectional(visits):
    table = visits[::3].set_index("id")[["bili", "cells"]]
    panel = prepare(table, id=None, time=None)
    assert panel.ids.equals(table.index)
    assert panel.ids.name == "id"
    assert {f.trend.kind for f in panel.schema.features} == {"constant"}
    assert prepare_new(panel.schema, table[2:3]).ids.tolist() == [7]
    with pytest.raises(InputError, match="ids repeat"):
        prepare(visits, id="id", time=None)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("bili", "<LOD", {}, "text where a number"),
        ("bili", np.inf, {}, "infinite"),
        ("bili", 1e300, {}, "too large"),
        ("cells", -1, {"families": {"cells": "poisson"}}, "negative count"),
        ("cells", 1.5, {"families": {"cells": "negative_binomial"}}, "not whole"),
        ("edema", "maybe", {}, "beside yes and no"),
        ("edema", 1, {}, "beside yes and no"),
        ("age", "old", {}, "text where a number"),
        ("day", "week 2", {}, "text where a number"),
    ],
)
def test_a_bad_cell_is_named(column, value, options, message, visits, prep):
    with pytest.raises(InputError, match=f"'{column}'.*{message}.* row 4 of the table. [A-Z]"):
        prep(with_cell(visits, column, value), **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"features": ["billi"]}, "no column 'billi'.*Did you mean 'bili'"),
        ({}, {"covariates": ["agee"]}, "no column 'agee'.*Did you mean 'age'"),
        ({}, {"families": {"cels": "poisson"}}, "Did you mean 'cells'"),
        ({}, {"families": "poison"}, "Did you mean 'poisson'"),
        ({}, {"families": {"site": "ordinal"}}, "no order"),
        ({}, {"families": {"site": "bernoulli"}}, "more values than"),
        ({}, {"families": {"cells": "binomial"}}, "trials="),
        ({}, {"exposure": "cells"}, "no feature uses it"),
        ({}, {"features": ["bili", "age"]}, "both as a covariate and as a feature"),
        ({}, {"features": ["bili", "bili"]}, "twice"),
        ({}, {"names_from": "site"}, "both names_from and values_from"),
        ({"id": [None, *range(23)]}, {}, "no subject id.* row 0 "),
        ({"x": lambda f: 12 * f.age}, {"covariates": ["age", "x"]}, "'x' is collinear with 'age'"),
        ({"x": lambda f: f.day / 7}, {"covariates": ["x"]}, "'x' is collinear with time"),
        ({"x": 1}, {"covariates": ["x"]}, "'x' has the same value"),
        ({"psa": lambda f: f.bili.where(f.sex == "m")}, {}, r"'sex\[m\]' is constant.*'psa'"),
        ({"x": ["1,5", "2,5", "3,5"] * 8}, {}, "'x' has text.*decimal"),
        ({"x": ["1 mg", "2 mg", "3 mg"] * 8}, {}, "'x' has text"),
        ({"x": [f"note {k}" for k in range(24)]}, {}, "'x' has 24 different values"),
        ({"x": pd.Timestamp("2020-01-01")}, {}, "'x' holds dates"),
        ({"bili": 1}, {"features": ["bili"]}, "No feature.*'bili': constant"),
        ({"bili": lambda f: f.bili * 1e-200}, {"features": ["bili"]}, "'bili': constant"),
        ({"day": 3}, {}, "1 distinct time.*'constant'"),
    ],
)
def test_refusals(columns, options, message, visits, prep):
    with pytest.raises(InputError, match=message):
        prep(visits.assign(**columns), **options)


@pytest.mark.parametrize("same_times", [True, False])
def test_feature_names_are_not_taken_for_a_feature(same_times, visits, prep):
    rows = visits.assign(x=-visits.bili).melt(["id", "day", "age", "sex"], ["bili", "cells", "x"])
    rows = rows.assign(unit="mg") if same_times else rows.assign(day=np.arange(72))
    with pytest.raises(InputError, match="names_from='variable'"):
        prep(rows)


def test_new_subjects_are_coded_like_the_old(visits, prep):
    visits["dose"] = np.arange(24) % 5
    panel = prep(visits, covariates=["age", "sex", "dose"])
    assert prepare_new(panel.schema, visits[3:6]).fingerprint() == panel.take([1]).fingerprint()

    row = visits.loc[[3], ["id", "day", "age", "sex", "dose"]].assign(edema=True)
    new = prepare_new(panel.schema, row)
    assert new.schema == panel.schema
    assert (new.feature.tolist(), new.value.tolist()) == ([2], [1])
    assert_array_equal(new.baseline, panel.baseline[[1]])
    for change, message in [
        (row.assign(site="Oslo"), "'site'.*not seen.*'Oslo'"),
        (row.assign(sex="x"), "'sex'.*not seen"),
        (row.drop(columns="age"), "no column 'age'"),
        (row.drop(columns="edema"), "None of the fit's features"),
        (row.assign(day="2020-01-01"), "holds dates"),
        (pd.concat([row, row.assign(age=1)]), "'age' was constant"),
    ]:
        with pytest.raises(InputError, match=message):
            prepare_new(panel.schema, change)


def test_new_measurements_list_unknown_features(visits, prep):
    rows = visits.melt(["id", "day", "age", "sex"])
    panel = prep(rows, names_from="variable", values_from="value", features=["edema", "bili"])
    new = prepare_new(panel.schema, rows[:48])
    assert_array_equal(values(new, "bili"), visits["bili"])
    assert new.excluded.to_numpy().tolist() == [["feature", "cells", "not in the fit"]]
