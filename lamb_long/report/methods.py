"""The paragraph that says what was done, ready for a paper's methods section."""

from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING

import pandas as pd

from ..analysis.display import counted
from ..analysis.summary import describe_run
from ..data.messages import listing

if TYPE_CHECKING:
    from ..result import Fit


def methods_paragraph(fit: "Fit") -> str:
    """The model, the sampler and the estimate, with this fit's settings."""
    schema, settings = fit._panel.schema, fit._settings
    counts = Counter(feature.family.replace("_", " ") for feature in schema.features)
    families = ", ".join(f"{count:,} {family}" for family, count in counts.items())
    covariates = [covariate.name for covariate in schema.covariates]
    adjusted = f", adjusted for {listing(covariates, len(covariates))}" if covariates else ""
    if schema.time is None:
        source, effects = "of Chandra et al. (2023)", "a random effect for each subject"
    else:
        trends = " or ".join(dict.fromkeys(str(feature.trend) for feature in schema.features))
        source = "for longitudinal data of Lu and Chandra"
        effects = f"a {trends} trend in {schema.time} for each subject"
    shape, rate = settings.priors.concentration
    return (
        f"We clustered {counted(len(fit._panel.ids), 'subject')} on "
        f"{counted(len(schema.features), 'feature')} ({families}) with the Bayesian latent factor "
        f"mixture model {source}, as implemented in lamb_long {fit._versions['lamb_long']}. Each "
        f"feature followed a generalised linear mixed model with {effects}{adjusted}. The random "
        f"effects were reduced to {counted(fit.n_factors, 'latent factor')}, with a "
        "Dirichlet-Laplace prior on the loadings. The factors followed a Dirichlet process "
        f"mixture of at most {settings.max_clusters} normal distributions, with a "
        f"Gamma({shape:g}, {rate:g}) prior on its concentration. We sampled the posterior by "
        f"Markov chain Monte Carlo: {describe_run(fit)} The reported partition minimises the "
        "posterior expected Binder loss among those with no more than the most probable number "
        "of clusters. Convergence was judged by R-hat, the effective sample size, Geweke's test "
        "and the agreement between the chains' partitions."
    )


def settings_table(fit: "Fit") -> pd.DataFrame:
    """Every setting, prior and library version."""
    settings = asdict(fit._settings)
    priors = {f"priors.{name}": value for name, value in settings.pop("priors").items()}
    versions = {f"{name} version": value for name, value in fit._versions.items()}
    rows = [(name, str(value)) for name, value in (settings | priors | versions).items()]
    return pd.DataFrame(rows, columns=["setting", "value"])
