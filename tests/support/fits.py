"""Two sampled fits of one shape, and fits built by hand from known parameters."""

import warnings
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import lamb_long as ll
from lamb_long.api import interpret, with_defaults
from lamb_long.posterior.draws import Draws
from lamb_long.posterior.methods.sampler import SamplerRecord

matplotlib.use("agg")

SAMPLE = ("chain", "draw")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def _study(gap):
    """Sixty subjects in groups of 36 and 24, which differ in one level and in one slope."""
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], [36, 24])
    who = np.repeat(np.arange(60), 6)
    day = np.tile(np.arange(6) * 20.0, 60) + rng.uniform(0, 5, 360)
    age, dose, apart = rng.normal(50, 10, 60)[who], rng.normal(5, 2, 360), gap * group[who]

    def noise():
        return rng.normal(size=60)[who] + rng.normal(size=360)

    grade = np.digitize(noise() + rng.logistic(size=360), [-1, 1])
    visits = pd.DataFrame(
        {
            "id": [f"p{k}" for k in who],
            "day": day,
            "age": age,
            "dose": dose,
            "shifted": 100 + 10 * (8 * apart + noise()) + 3 * (dose - dose.mean()),
            "tilted": 0.15 * apart * (day - 52.5) + noise(),
            "aged": 0.2 * age + noise(),
            "idle": 1000 * noise(),
            "grade": pd.Categorical.from_codes(grade, ["low", "mid", "high"], ordered=True),
        }
    )
    return visits, pd.Series(group + 1, visits["id"].unique())


def _sample(visits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ll.LambLongWarning)
        return ll.fit(
            visits,
            id="id",
            time="day",
            covariates=["age", "dose"],
            n_factors=2,
            num_chains=2,
            num_warmup=200,
            num_samples=500,
            keep_random_effects=True,
            progress=False,
        )


@pytest.fixture(scope="session")
def study():
    visits, truth = _study(gap=1)
    fit = _sample(visits)
    return SimpleNamespace(visits=visits, truth=truth, fit=fit, fit_again=lambda: _sample(visits))


@pytest.fixture(scope="session")
def null_fit():
    fit = _sample(_study(gap=0)[0])
    assert fit.n_clusters == 1
    return fit


def _by_hand(data, labels, *, snapshots=None, posterior=None, effects=None, **options):
    """A fit with the given label draws (draws by subjects), and one snapshot for each.

    Slots 0, 1, ... have the means -1, 1, 3, ... on one factor, with variance 1/4.
    """
    options = {"id": "id", "time": "time", "num_chains": 1, "num_samples": len(labels)} | options
    options |= {"calibrate": False}  # The labels are given, whatever the evidence.
    panel, settings = interpret(with_defaults({"data": data} | options))
    labels = np.asarray(labels, np.uint8)
    (count, n), slots, schema = labels.shape, int(labels.max()) + 1, panel.schema
    rng = np.random.default_rng(1)
    q = sum(feature.trend.size for feature in schema.features)
    shared = {
        "coefficients": ("effect regressor", rng.normal(size=(q, 2 + len(schema.baseline)))),
        "effect_variance": ("effect", np.ones(q)),
        "varying_effects": ("predictor term", np.zeros((len(schema.features), 0))),
        "parameters": ("parameter", np.zeros(len(schema.features))),
        "means": ("slot factor", 2.0 * np.arange(slots)[:, None] - 1),
        "precisions": ("slot factor other_factor", np.full((slots, 1, 1), 4.0)),
        "concentration": ("", 1e-6),
        "of_chain": ("", 0),
    }
    parts = {}
    for name, (dims, value) in shared.items():
        value = (snapshots(panel) if snapshots else {}).get(name, value)
        parts[name] = (["snapshot", *dims.split()], np.stack([value] * count))
    factors = 2.0 * labels - 1 + rng.normal(0, 0.5, (count, n))
    parts["factors"] = (("snapshot", "subject", "factor"), factors[..., None])
    parts["labels"] = (("snapshot", "subject"), labels)
    sizes = [np.bincount(row) for row in labels]
    scalars = {
        "n_clusters": [np.count_nonzero(size) for size in sizes],
        "n_components": [np.count_nonzero(size) for size in sizes],
        "largest_cluster_share": [size.max() / n for size in sizes],
        "concentration": rng.gamma(2, size=count),
        "total_log_likelihood": rng.normal(size=count),
    }
    variables = {name: (SAMPLE, [values]) for name, values in scalars.items()}
    defaults = {name: dict.fromkeys(range(q), 1.0) for name in ("effect_mean", "effect_sd")}
    for name, values in (defaults | (posterior or {})).items():
        repeated = np.tile(list(values.values()), (1, count, 1))
        variables[name] = xr.DataArray(
            repeated, {f"{name}_of": list(values)}, (*SAMPLE, f"{name}_of")
        )
    subjects = {"labels": ((*SAMPLE, "subject"), labels[None])}
    if effects:
        subjects["random_effects"] = (
            (*SAMPLE, "subject", "effect"),
            np.tile(effects(panel), (1, count, 1, 1)),
        )
    coords = {"chain": [0], "draw": range(count)}
    groups = (xr.Dataset(group, coords) for group in (variables, {}, subjects))
    return ll.Fit(panel, settings, Draws(*groups, xr.Dataset(parts), SamplerRecord(())))


@pytest.fixture(scope="session")
def by_hand():
    """Build a fit to Gaussian noise from label draws. ``time=None`` makes it cross-sectional."""

    def build(labels, names=("a", "b"), time="time"):
        n, visits = np.shape(labels)[1], 1 if time is None else 3
        values = np.random.default_rng(2).normal(size=(n * visits, len(names)))
        keys = {"id": np.repeat(np.arange(n), visits)}
        keys |= {} if time is None else {time: np.tile(np.arange(visits), n)}
        data = pd.concat([pd.DataFrame(keys), pd.DataFrame(values, columns=names)], axis=1)
        return _by_hand(data, labels, time=time)

    return build


#: In the user's units, a predictor is level + slope * time + loading * factor + a deviation.
LEVEL, SLOPE, LOADING, DEVIATION_SD, DOSE_EFFECT = 0.3, -0.1, 0.8, 0.6, 0.25
SD, DF, DISPERSION, CUTS = 1.5, 7.0, 0.4, np.array([-1.5, 0.25, 1.25])
FAMILIES = [
    *("gaussian", "categorical", "student_t", "bernoulli"),
    *("ordinal", "binomial", "poisson", "negative_binomial"),
]


def _level_probabilities(family, x):
    """Levels by measurements. A categorical feature's second predictor is minus its first."""
    if family == "ordinal":
        return np.diff(special.expit(CUTS[:, None] - x), axis=0, prepend=0, append=1)
    return special.softmax([0 * x, x, -x], axis=0)


def _distribution(family, x, size):
    mean = size * np.exp(x)
    return {
        "gaussian": lambda: stats.norm(x, SD),
        "student_t": lambda: stats.t(DF, x, SD),
        "bernoulli": lambda: stats.bernoulli(special.expit(x)),
        "binomial": lambda: stats.binom(size, special.expit(x)),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(1 / DISPERSION, 1 / (1 + DISPERSION * mean)),
    }[family]()


def _grid(family, visits):
    """The posterior of subjects with three visits, by cluster and on a grid of their own levels.

    ``law`` gives the distribution at each point, or the levels' probabilities.
    """
    axis = np.linspace(-6, 6, 121)
    levels = np.array(np.meshgrid(*[axis] * (1 + (family == "categorical"))))
    levels = levels.reshape(len(levels), -1)
    spread = DEVIATION_SD**2 * np.eye(len(levels)) + (LOADING / 2) ** 2
    priors = [
        share * stats.multivariate_normal(np.full(len(levels), LEVEL + mean), spread).pdf(levels.T)
        for share, mean in ((0.6, -LOADING), (0.4, LOADING))
    ]

    def law(time, dose, size):
        x = levels + SLOPE * time + DOSE_EFFECT * dose
        if family == "categorical":
            return special.softmax([0 * x[0], x[0], -x[1]], axis=0)
        if family == "ordinal":
            return _level_probabilities(family, x[0])
        return _distribution(family, x[0], size)

    def density(time, dose, size, y):
        if isinstance(given := law(time, dose, size), np.ndarray):
            return given[int(y)]
        return (getattr(given, "pmf", None) or given.pdf)(y)

    each = np.array([density(*row) for row in visits[["time", "dose", "size", family]].to_numpy()])
    mass = each.reshape(-1, 3, 1, each.shape[1]).prod(1) * priors
    return SimpleNamespace(mass=mass / mass.sum((1, 2), keepdims=True), law=law)


@pytest.fixture(scope="session")
def world():
    """Every family, simulated with SciPy, and a fit whose every draw is the truth."""
    rng, n = np.random.default_rng(3), 1500
    labels = np.repeat([0, 1], [900, 600])
    who, time = np.repeat(np.arange(n), 3), np.tile([0.0, 4.0, 8.0], n)
    dose = rng.normal(size=3 * n)
    dose -= dose.mean()
    intercepts = LEVEL + LOADING * rng.normal(2 * labels - 1, 0.5) + rng.normal(0, DEVIATION_SD, n)
    x = intercepts[who] + SLOPE * time + DOSE_EFFECT * dose
    data = pd.DataFrame({"id": who, "time": time, "dose": dose, "size": rng.integers(1, 9, 3 * n)})
    densities = {}
    for family in FAMILIES:
        if family in ("ordinal", "categorical"):
            chances = _level_probabilities(family, x)
            data[family] = codes = (rng.random(3 * n) > chances.cumsum(0)).sum(0)
            densities[family] = np.log(chances[codes, np.arange(3 * n)])
        else:
            law = _distribution(family, x, data["size"].to_numpy())
            data[family] = law.rvs(random_state=rng)
            densities[family] = getattr(law, "logpmf", None) or law.logpdf
            densities[family] = densities[family](data[family])

    def predictors(panel):
        for feature in panel.schema.features:
            for sign in (1, -1) if feature.family == "categorical" else (1,):
                yield feature, sign

    def standard(feature, level, slope):
        raw = np.array(np.broadcast_arrays(level, slope))
        return np.linalg.solve(feature.trend.to_user, raw) / feature.scale

    def snapshots(panel):
        coefficients, variances, varying = [], [], []
        for feature, sign in predictors(panel):
            levels = [sign * LEVEL - feature.center, sign * LOADING]
            coefficients += list(standard(feature, levels, [sign * SLOPE, 0]))
            variances += [(DEVIATION_SD / feature.scale) ** 2, 1e-12]
            varying.append([sign * DOSE_EFFECT * panel.schema.varying[0].scale / feature.scale])
        own = {
            "gaussian": lambda f: [SD / f.scale],
            "student_t": lambda f: [SD / f.scale, DF - 1],
            "ordinal": lambda f: np.diff(CUTS),
            "negative_binomial": lambda f: [DISPERSION],
        }
        return {
            "coefficients": np.array(coefficients),
            "effect_variance": np.array(variances),
            "varying_effects": np.array(varying),
            "parameters": np.log(
                np.concatenate([own[f.family](f) for f in panel.schema.features if f.family in own])
            ),
        }

    def effects(panel):
        return np.concatenate(
            [standard(f, s * intercepts - f.center, s * SLOPE) for f, s in predictors(panel)]
        ).T

    names = [family for family in FAMILIES if family != "categorical"] + ["categorical=1"]
    posterior = {
        "residual_sd": {"gaussian": SD, "student_t": SD},
        "degrees_of_freedom": {"student_t": DF},
        "dispersion": {"negative_binomial": DISPERSION},
        "cut_point": {f"ordinal: {k} | {k + 1}": cut for k, cut in enumerate(CUTS)},
        "fixed_effect": {f"{name}: dose": DOSE_EFFECT for name in names}
        | {"categorical=2: dose": -DOSE_EFFECT},
    }
    fit = _by_hand(
        data,
        [labels] * 20,
        snapshots=snapshots,
        posterior=posterior,
        effects=effects,
        features=FAMILIES,
        families={family: family for family in FAMILIES},
        covariates=["dose"],
        trials={"binomial": "size"},
        exposure={"poisson": "size", "negative_binomial": "size"},
    )

    def expected(family, cluster, time):
        """A cluster's mean at dose 0, by brute force."""
        factor, first, second = np.random.default_rng(4).normal(size=(3, 400_000))
        shared = LEVEL + SLOPE * time + LOADING * (2 * cluster - 3 + factor / 2)
        x = shared + DEVIATION_SD * first
        if family == "categorical":  # In the model, each predictor has its own deviation.
            return special.softmax([0 * x, x, DEVIATION_SD * second - shared], axis=0).mean(1)
        if family == "ordinal":
            return _level_probabilities(family, x).mean(1)
        return [_distribution(family, x, 1).mean().mean()]

    return SimpleNamespace(
        fit=fit, data=data, labels=labels + 1, densities=densities, expected=expected, grid=_grid
    )
