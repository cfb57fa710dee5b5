"""The same model in NumPyro, sampled by NUTS: a check on the sampler, and a baseline for speed.

It shares no code with the kernels. The labels are summed out of a mixture whose sticks are
truncated at a given number of clusters. Loadings, slopes and the random effects of binary
features are non-centred, because the data say little about each of them; the rest is centred.
An event has the usual likelihood of survival: its hazard at the end, less its cumulative hazard.
"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer import NUTS, init_to_uniform
from scipy import stats
from scipy.linalg import block_diag

from lamb_long import Priors
from lamb_long.data import Panel
from lamb_long.model.hazard import FRAILTY_SD, STEP_SCALE

FAMILIES = ("gaussian", "bernoulli", "poisson")
HAZARDS = ("log_baseline_hazard", "log_hazard_ratio", "log_hazard_sd")


class _Measurements(NamedTuple):
    """One family's measurements. Effects are numbered feature by feature."""

    feature: Int[np.ndarray, " n"]
    subject: Int[np.ndarray, " n"]
    effect: Int[np.ndarray, "n b"]
    basis: Float[np.ndarray, "n b"]  # 0 beyond a feature's own trend
    covariates: Float[np.ndarray, "n v"]  # those that vary in time
    value: Float[np.ndarray, " n"]
    exposure: Float[np.ndarray, " n"]


class _Problem(NamedTuple):
    panel: Panel
    measurements: dict[str, _Measurements]
    level: Int[np.ndarray, " features"]  # each feature's first effect
    centred: Bool[np.ndarray, " effects"]
    adjusted: Bool[np.ndarray, "features terms"]
    center: Float[np.ndarray, " features"]
    scale: Float[np.ndarray, " features"]
    gaussian: list[int]  # in the order in which a fit lists residual_sd


def _describe(panel: Panel) -> _Problem:
    features = panel.schema.features
    families = np.array([feature.family for feature in features])
    if others := sorted(set(families) - set(FAMILIES)):
        raise ValueError(f"The NUTS model has no {others[0]} family, only {', '.join(FAMILIES)}.")
    sizes = np.array([feature.trend.size for feature in features])
    level = np.cumsum(sizes) - sizes
    basis = np.zeros((len(panel.value), sizes.max()))
    for index, feature in enumerate(features):
        rows = panel.rows(index)
        basis[rows, : sizes[index]] = feature.trend.basis(panel.time[rows])
    column = np.minimum(np.arange(sizes.max()), sizes[panel.feature, None] - 1)
    effect = level[panel.feature, None] + column
    arrays = (panel.feature, panel.subject, effect, basis, panel.varying, panel.value, panel.size)
    terms = panel.schema.baseline + panel.schema.varying
    return _Problem(
        panel,
        {
            family: _Measurements(*(array[families[panel.feature] == family] for array in arrays))
            for family in FAMILIES
            if family in families
        },
        level,
        np.isin(np.arange(sizes.sum()), level[families != "bernoulli"]),
        np.array([[term.name in feature.terms for term in terms] for feature in features], bool),
        np.array([feature.center for feature in features]),
        np.array([feature.scale for feature in features]),
        sorted(np.flatnonzero(families == "gaussian"), key=lambda index: sizes[index]),
    )


def _sample(name: str, distribution: dist.Distribution, *shape: int) -> Array:
    if 0 in shape:
        return jnp.zeros(shape)
    return jnp.asarray(numpyro.sample(name, distribution.expand(shape).to_event()))


def _factors(priors: Priors, n: int, d: int, k: int) -> Float[Array, "n d"]:
    """A mixture of k normals with stick-breaking weights and normal-inverse-Wishart atoms."""
    concentration = _sample("concentration", dist.Gamma(*priors.concentration))
    log_left = -_sample("sticks", dist.Exponential(), k - 1) / concentration
    log_weights = jnp.pad(jnp.cumsum(log_left), (1, 0))
    log_weights += jnp.pad(jnp.log(-jnp.expm1(log_left)), (0, 1))

    # Bartlett's decomposition: a cluster's precision is root @ root.T.
    scale = priors.cluster_scale or priors.cluster_df - 1
    df = priors.cluster_df + d - np.arange(d)
    diagonal = jnp.sqrt(_sample("diagonal", dist.Gamma(df / 2, scale / 2), k, d))
    below = _sample("below", dist.Normal(), k, d * (d - 1) // 2) / np.sqrt(scale)
    root = (diagonal[..., None] * jnp.eye(d)).at[:, *np.tril_indices(d, -1)].set(below)

    def log_normal(offset: Float[Array, "... k d"]) -> Float[Array, "... k"]:
        whitened = jnp.einsum("...kj,kjl->...kl", offset, root)
        return jnp.log(diagonal).sum(-1) - (whitened**2).sum(-1) / 2

    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    means, factors = _sample("means", flat, k, d), _sample("factors", flat, n, d)
    distance = np.sqrt(priors.cluster_mean_precision) * (means - priors.cluster_mean)
    numpyro.factor("base_measure", log_normal(distance).sum())
    by_cluster = log_weights + log_normal(factors[:, None] - means)
    numpyro.factor("mixture", jax.nn.logsumexp(by_cluster, axis=1).sum())
    return factors


def _loadings(priors: Priors, n_effects: int, d: int) -> Float[Array, "n_effects d"]:
    """The Dirichlet-Laplace prior, as Laplace variables with Gamma scales."""
    rate: Any = priors.shrinkage_rate
    if isinstance(rate, tuple):
        rate = _sample("shrinkage_rate", dist.Gamma(*rate), d)
    scale = _sample("loading_scale", dist.Gamma(priors.shrinkage), n_effects, d) / rate
    return scale * _sample("unit_loadings", dist.Laplace(), n_effects, d)


def _log_likelihood(
    problem: _Problem,
    effects: Float[Array, "subjects effects"],
    varying: Float[Array, "features v"],
    residual_sd: Float[Array, " features"],
) -> Float[Array, ""]:
    total = jnp.zeros(())
    for family, rows in problem.measurements.items():
        linear = (effects[rows.subject[:, None], rows.effect] * rows.basis).sum(1)
        linear += (varying[rows.feature] * rows.covariates).sum(1)
        linear = problem.center[rows.feature] + problem.scale[rows.feature] * linear
        likelihood: dist.Distribution
        if family == "gaussian":
            likelihood = dist.Normal(linear, residual_sd[rows.feature])
        elif family == "bernoulli":
            likelihood = dist.BernoulliLogits(linear)
        else:
            likelihood = dist.Poisson(rows.exposure * jnp.exp(linear))
        total += likelihood.log_prob(rows.value).sum()
    return total


def _event(
    panel: Panel, priors: Priors, shared: Float[Array, "subjects 2 causes"]
) -> Float[Array, ""]:
    """The log-likelihood of follow-up, given the factors' part in each log hazard and its slope.

    The baseline must have several pieces.
    """
    event, fates, terms = panel.schema.event, panel.fates, panel.schema.baseline
    assert event is not None and fates is not None
    knots, count = np.array(event.knots), len(event.causes)
    used = [k for k, term in enumerate(terms) if term.name in event.terms]
    effects = _sample("hazard_effects", dist.Normal(0, priors.fixed_effect_sd), count, len(used))
    step = dist.Normal(0, STEP_SCALE * priors.fixed_effect_sd)
    walk = jnp.pad(_sample("steps", step, count, len(knots) - 2).cumsum(1), ((0, 0), (1, 0)))
    middles = (knots[1:] + knots[:-1]) / 2
    basis = np.stack([np.ones(len(middles)), stats.zscore(middles)])
    line = _sample("hazard_line", dist.Normal(0, priors.mean_sd), count, 2) @ basis
    baseline = np.log(event.rates)[:, None] + line + walk - walk.mean(1, keepdims=True)
    frailty = FRAILTY_SD * _sample("frailty", dist.Normal(), *shared.shape)
    linear = (shared + frailty).mT @ basis + (panel.baseline[:, used] @ effects.T)[..., None]
    numpyro.deterministic("log_baseline_hazard", (baseline + shared.mean(0).T @ basis).ravel())
    numpyro.deterministic(
        "log_hazard_ratio", (effects / np.array([terms[k].scale for k in used])).ravel()
    )
    numpyro.deterministic("log_hazard_sd", jnp.sqrt(shared[:, 0].var(0) + FRAILTY_SD**2))

    entry, end, cause = fates.take(fates.known)
    log_hazard = (baseline + linear)[fates.known]
    at_risk = np.diff(knots.clip(entry[:, None], end[:, None]))[:, None]
    at_end = log_hazard[np.arange(len(end)), :, (end[:, None] > knots[1:-1]).sum(1)]
    had = cause[:, None] == np.arange(1, count + 1)
    return (had * at_end).sum() - (at_risk * jnp.exp(log_hazard)).sum()


def _model(problem: _Problem, priors: Priors, n_factors: int, n_clusters: int) -> None:
    panel, n_effects = problem.panel, len(problem.centred)
    n, p = panel.baseline.shape
    factors = _factors(priors, n, n_factors, n_clusters)
    n_causes = len(panel.schema.event.causes) if panel.schema.event else 0
    shared = factors @ _loadings(priors, n_effects + 2 * n_causes, n_factors).T
    of_event = _event(panel, priors, shared[:, n_effects:].reshape(n, 2, -1)) if n_causes else 0
    shared = shared[:, :n_effects]
    # The data fix the mean over subjects, so that is what is sampled. The Jacobian is 1.
    if priors.mean_sd > 0:
        average = _sample("population", dist.Normal(shared.mean(0), priors.mean_sd), n_effects)
        shared += average - shared.mean(0)
    population = shared.mean(0)

    used = priors.fixed_effect_sd * _sample("unit_fixed", dist.Normal(), problem.adjusted.sum())
    fixed = jnp.zeros(problem.adjusted.shape).at[problem.adjusted].set(used)
    expected = shared.at[:, problem.level].add(panel.baseline @ fixed[:, :p].T)
    sd = _sample("effect_precision", dist.Gamma(*priors.effect_precision), n_effects) ** -0.5
    location, spread = jnp.where(problem.centred, expected, 0), jnp.where(problem.centred, sd, 1)
    raw = _sample("raw_effects", dist.Normal(location, spread), n, n_effects)
    effects = jnp.where(problem.centred, raw, expected + sd * raw)

    gaussian = np.array(problem.gaussian, int)
    precision = _sample("residual_precision", dist.Gamma(*priors.residual_precision), len(gaussian))
    residual_sd = problem.scale * jnp.ones(len(problem.scale)).at[gaussian].set(precision**-0.5)
    log_likelihood = _log_likelihood(problem, effects, fixed[:, p:], residual_sd) + of_event
    numpyro.factor("likelihood", log_likelihood)

    schema = panel.schema
    to_user = block_diag(*(feature.scale * feature.trend.to_user for feature in schema.features))
    effect_mean = (to_user @ population).at[problem.level].add(problem.center)
    units = problem.scale[:, None] / [term.scale for term in schema.baseline + schema.varying]
    numpyro.deterministic("total_log_likelihood", log_likelihood)
    numpyro.deterministic("residual_sd", residual_sd[gaussian])
    numpyro.deterministic("fixed_effect", (fixed * units)[problem.adjusted])
    numpyro.deterministic("effect_mean", effect_mean)


def run_nuts(
    panel: Panel,
    priors: Priors,
    n_factors: int,
    n_clusters: int,
    *,
    num_warmup: int,
    num_samples: int,
    seed: int,
) -> tuple[dict[str, Float[np.ndarray, "draws ..."]], float]:
    """Run one chain in float64, with NumPyro's default adaptation and tree depth.

    Parameters
    ----------
    panel
        Gaussian, Bernoulli and Poisson features, and any event, from `lamb_long.data.prepare`.
    priors, n_factors
        As in `lamb_long.fit`.
    n_clusters
        The number of components. The last takes all the weight that the others leave.
    num_warmup, num_samples, seed
        The iterations that are discarded, those that are kept, and the random seed.

    Returns
    -------
    draws
        `total_log_likelihood`, `effect_mean` and, where the model has them, `residual_sd`,
        `fixed_effect` and the hazards' quantities: in the units and order of a fit's posterior,
        with no axis of chains.
    seconds
        The time of warm-up and sampling together, without compilation.
    """
    problem = _describe(panel)
    names: tuple[str, ...] = ("total_log_likelihood", "residual_sd", "fixed_effect", "effect_mean")
    names += HAZARDS if panel.schema.event else ()
    kernel = NUTS(
        lambda: _model(problem, priors, n_factors, n_clusters),
        init_strategy=init_to_uniform(radius=0.5),
    )

    def step(state: Any) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        values = kernel.postprocess_fn((), {})(state.z)
        return state, {name: values[name] for name in names}

    with jax.enable_x64(True), numpyro.validation_enabled(False):
        begin = jax.jit(lambda key: kernel.init(key, num_warmup, None, (), {}))
        state, kept = begin(jax.random.key(seed)), []
        executable = jax.jit(step).lower(state).compile()
        started = time.perf_counter()
        # In one scan, XLA's memory grows with every gradient: by over 20 GB on PBC.
        for _ in range(num_warmup + num_samples):
            state, values = executable(state)
            kept.append(jax.device_get(values))
        seconds = time.perf_counter() - started
    draws = {name: np.stack([values[name] for values in kept[num_warmup:]]) for name in names}
    return {name: values for name, values in draws.items() if values.size}, seconds
