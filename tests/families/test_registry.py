"""Every registered family's entry, against its own kernel class and what that simulates."""

import ast
import inspect
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import Literal, get_args, get_origin

import numpy as np
import pytest

import lamb_long
from lamb_long.families import FAMILIES, Entry
from lamb_long.families.entry import Measured, NormalPredictor
from lamb_long.kernels.model import families as kernels
from lamb_long.model import elementwise
from lamb_long.model.layout import kernel_class
from tests.kernels.monte_carlo import assert_agrees

COUNT = 2**17
N_LEVELS = {"binary": 2, "ordered": 4, "unordered": 3}


@pytest.fixture(params=FAMILIES)
def entry(request):
    return FAMILIES[request.param]


def build(entry, censored=False):
    """The entry's kernel, and parameters for it."""
    family = kernel_class(entry)(N_LEVELS.get(entry.values, 0), censored)
    return family, np.linspace(-0.4, 0.9, family.n_parameters)[:, None]


def z_score(terms, expected):
    return (terms.mean() - expected) / (terms.std() / np.sqrt(len(terms)))


def test_an_entry_is_whole_and_matches_its_kernel(entry):
    for field in fields(Entry):
        assert field.default is MISSING, "A family that left this out would get another's."
        for kind in (field.type, *get_args(field.type)):
            if get_origin(kind) is Literal:
                assert getattr(entry, field.name) in (
                    *get_args(kind),
                    *[None] * (kind != field.type),
                )
    family, own = build(entry)
    assert family.continuous == entry.continuous
    assert family.has_exposure == (entry.size == "exposure")
    assert family.logit == (entry.scale == "log odds")
    reported = elementwise.named_parameters(family, own).values()
    np.testing.assert_allclose(family.unconstrain(np.vstack([own[:0], *reported])), own)


def test_each_kernel_class_has_one_entry():
    classes = [c for _, c in inspect.getmembers(kernels, inspect.isclass)]
    concrete = [
        c.__name__ for c in classes if issubclass(c, kernels.Family) and c != kernels.Family
    ]
    assert sorted(entry.kernel for entry in FAMILIES.values()) == concrete


def test_no_source_compares_a_family_with_a_name():
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in Path(lamb_long.__file__).parent.rglob("*.py")
        if any(f'"{name}"' in path.read_text("utf-8") for name in FAMILIES)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare)
        and "famil" in ast.unparse(node)
        and any(getattr(part, "value", None) in FAMILIES for part in ast.walk(node))
    ]
    assert not found


def test_the_mean_is_that_of_the_simulation(entry):
    (family, own), rng = build(entry), np.random.default_rng(0)
    m = family.n_predictors
    centre, covariance = np.linspace(0.7, -0.5, m), 0.5 * np.eye(m) + 0.3
    predictor = rng.multivariate_normal(centre, covariance, COUNT).T
    y = elementwise.sample(family, rng, predictor, np.ones(1), own)
    assert not any(check.wrong(y).any() for check in entry.checks)
    normal = centre[:, None], covariance[None]
    means = entry.mean(NormalPredictor(*normal, partial(elementwise.average, family, *normal, own)))
    levels = range(int(entry.values == "binary"), family.n_levels)
    pairs = zip([y == level for level in levels] or [y], means[:, 0], strict=True)
    assert_agrees({k: z_score(*pair) for k, pair in enumerate(pairs)})


def noise(entry, family, own, y, size):
    parameters = elementwise.named_parameters(family, own)
    return np.squeeze(entry.noise(Measured(y, size, family.n_predictors, parameters)))


def test_the_noise_is_that_of_the_simulation(entry):
    rng, size = np.random.default_rng(0), np.full(1, 3.0 if entry.size else 1.0)
    scores = {}
    for censored in (False, True) if entry.continuous else (False,):
        family, own = build(entry, censored)
        predictor = np.full((family.n_predictors, COUNT), 0.3)
        if entry.continuous:  # One over the mean squared score.
            y, exact = elementwise.sample(family, rng, predictor, size, own), np.zeros(1)
            up, down = (
                elementwise.log_density(family, y, predictor + h, exact, own) for h in (1e-4, -1e-4)
            )
            terms, expected = ((up - down) / 2e-4) ** 2, 1 / noise(entry, family, own, y, size)
        elif family.has_exposure:  # A lognormal's log variance is log(E y² / (E y)²).
            y = elementwise.sample(family, rng, predictor, size, own)
            terms, expected = (y / y.mean() - 1) ** 2, np.expm1(noise(entry, family, own, y, size))
        else:  # The chance of passing the first level is a latent variable's distribution function.
            offset = rng.uniform(-15, 15, COUNT)
            first_cut = elementwise.named_parameters(family, own).get("cut_point", [0])[0]
            predictor[0], predictor[1:] = first_cut + offset, -50
            y = elementwise.sample(family, rng, predictor, size, own)
            passed = np.minimum(y, size) / size
            terms = 30 * 2 * np.abs(offset) * np.where(offset < 0, passed, 1 - passed)
            expected = noise(entry, family, own, y, size) * size[0] / family.n_predictors
        scores[censored] = z_score(terms, expected)
    assert_agrees(scores)
