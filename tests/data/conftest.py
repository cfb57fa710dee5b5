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
