import numpy as np
import pandas as pd
import pytest

from lamb_long.data import prepare


@pytest.fixture
def visits():
    """Eight subjects with three visits each, one row per visit."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(5, 13), 3),
            "day": np.tile([0, 30, 1200], 8) + rng.integers(0, 20, 24),
            "age": np.repeat(rng.integers(30, 70, 8), 3),
            "sex": np.repeat(["f", "m"] * 4, 3),
            "bili": rng.normal(2, 2, 24).round(2),
            "cells": rng.integers(900, 3000, 24),
            "edema": rng.choice(["yes", "no"], 24),
            "site": rng.choice(["Zürich", "São Paulo", "New York"], 24),
        }
    )


@pytest.fixture
def prep():
    """`prepare`, with the options that suit `visits`."""

    def call(data, **options):
        return prepare(data, **{"id": "id", "time": "day", "covariates": ["age", "sex"], **options})

    return call


@pytest.fixture
def study():
    """Twelve subjects with four visits each, in a table without a fault."""
    rng = np.random.default_rng(1)
    visit = np.tile(np.arange(4), 12)
    return pd.DataFrame(
        {
            "id": np.repeat([f"P{k:02d}" for k in range(12)], 4),
            "day": 90 * visit + rng.integers(0, 9, 48) * (visit > 0),
            "bili": (np.repeat(rng.normal(10, 1, 12), 4) + rng.normal(0, 0.3, 48)).round(2),
            "alb": (np.repeat(rng.normal(40, 2, 12), 4) + rng.normal(0, 0.5, 48)).round(2),
        }
    )


@pytest.fixture
def read():
    """`prepare`, with the options that suit `study`."""
    return lambda data, **options: prepare(data, **{"id": "id", "time": "day", **options})


@pytest.fixture
def same(read):
    """Assert that a panel has the measurements and covariates of a plain table."""

    def check(panel, table, **options):
        expected = read(table, **options)
        assert panel.ids.tolist() == expected.ids.tolist()
        assert panel.schema.features == expected.schema.features
        for name in ("subject", "feature", "time", "value", "baseline", "varying"):
            np.testing.assert_allclose(getattr(panel, name), getattr(expected, name), atol=1e-9)

    return check
