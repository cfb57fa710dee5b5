"""The paragraph that says what was done, ready for a paper's methods section."""

from collections import Counter
from dataclasses import asdict

import numpy as np
import pandas as pd

from ..analysis.display import p_text
from ..analysis.findings import Findings
from ..analysis.summary import N_NAMES_SHOWN
from ..data.messages.phrases import counted, listing
from ..data.panel.scales import SCALE_NAMES

_GAPS = {
    "fill": (
        "A missing covariate took the subject's last recorded value, or else its next, or else the "
        "mean or the commonest level over subjects. "
    ),
    "drop": "Subjects with a missing covariate were left out. ",
}


def _treatments(fit: Findings) -> str:
    """A sentence for each way in which features were transformed or their noise modelled."""
    features = fit.panel.schema.features
    residuals = dict.fromkeys(f.entry.residuals for f in features if f.entry.residuals)
    kinds = {
        f"We analysed {{}} on the {scale} scale. ": [
            f for f in features if f.transform.kind == kind
        ]
        for kind, scale in SCALE_NAMES.items()
    }
    kinds |= {
        f"The residuals of {{}} had a {name} distribution. ": [
            f for f in features if f.entry.residuals == name
        ]
        for name in residuals
    }
    kinds |= {
        "Values of {} at or beyond a limit were treated as censored. ": [
            f for f in features if f.censored
        ],
        "For {}, a subject's log residual sd was a further random effect. ": [
            f for f in features if f.volatile
        ],
    }
    return "".join(
        sentence.format(listing([f.name for f in chosen], N_NAMES_SHOWN))
        for sentence, chosen in kinds.items()
        if chosen
    )


def _selection(fit: Findings) -> str:
    """A sentence each on the rows that were chosen and on gaps in covariates, if there are any."""
    layout, text = fit.panel.schema.layout, ""
    if layout.where:
        rules = (
            f"{name} {' or '.join(v or 'empty' for v in values)}" for name, values in layout.where
        )
        text += f"We used the records with {' and '.join(rules)}. "
    if fit.panel.schema.covariates:
        text += _GAPS.get(layout.missing_covariates, "")
    return text


def _partition(fit: Findings) -> str:
    """How the draws became the reported clusters."""
    clustering, posterior, rule, text = fit.clustering, fit.posterior, "most probable", ""
    if posterior.draws.fused:
        rule = "posterior median"
        text = "In each draw, components were joined unless a valley in density separated them. "
    if posterior.settings.calibrate:
        text += (
            "Whether there was more than one cluster was decided at the 5% level by a Monte Carlo "
            "test of the factor scores against simulated single populations of the same size and "
            f"covariance ({p_text(posterior.evidence.p_value)}). "
        )
    if not clustering.by_components:
        text += (
            "The partition was taken from the draws that agreed on a division and, if no gap bore "
            "it out, from a consensus with k-means, Ward's linkage and a normal mixture."
        )
    elif clustering.found.any() or not posterior.settings.calibrate:
        text += posterior.method.wording.estimate.format(rule=rule)
    return f"{text.strip()} {_choice(fit)}".strip()


def _choice(fit: Findings) -> str:
    """How the partition that was asked for was made from those."""
    choice, found, count = fit.clustering.choice, fit.clustering.found, fit.clustering.n_clusters
    if choice is not None and choice.known is not None:
        return (
            f"The groups of {counted(int(choice.known.sum()), 'subject')} were known, and the "
            "others were assigned by a semi-supervised normal mixture of the factor scores."
        )
    if choice is None or np.array_equal(choice.labels, found):
        return ""
    if choice.kind == "grouping":
        return f"We then chose a rival grouping of the factor scores into {count}."
    if np.array_equal(choice.labels, fit.tree.nested(count)):
        how = "merged" if count <= found.max() else "split"
        return f"Its clusters were then {how} to give {count}."
    return (
        f"The {count} groups reported are the consensus of the model, k-means, Ward's linkage and "
        "a normal mixture on the factor scores."
    )


def _computation(fit: Findings) -> str:
    """How the model was fitted, and how that was checked."""
    method = fit.posterior.method
    run = method.describe_run(fit.posterior.settings)
    return f"{method.wording.computation}: {run} {_partition(fit)} {method.wording.checks}"


def methods_paragraph(fit: Findings) -> str:
    """The model, the sampler and the estimate, with this fit's settings."""
    schema, settings = fit.panel.schema, fit.posterior.settings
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
    (shape, rate), version = settings.priors.concentration, fit.posterior.versions["lamb_long"]
    return (
        f"We clustered {counted(len(fit.panel.ids), 'subject')} on "
        f"{counted(len(schema.features), 'feature')} ({families}) with the Bayesian latent factor "
        f"mixture model {source}, as implemented in lamb_long {version}. Each feature followed a "
        f"generalised linear mixed model with {effects}{adjusted}. {_selection(fit)}"
        f"{_treatments(fit)}The random "
        f"effects were reduced to {counted(fit.posterior.n_factors, 'latent factor')}, with a "
        "Dirichlet-Laplace prior on the loadings. The factors followed a Dirichlet process "
        f"mixture of at most {settings.max_clusters} normal distributions, with a "
        f"Gamma({shape:g}, {rate:g}) prior on its concentration. {_computation(fit)}"
    )


def settings_table(fit: Findings) -> pd.DataFrame:
    """Every setting, prior and library version."""
    settings = asdict(fit.posterior.settings)
    priors = {f"priors.{name}": value for name, value in settings.pop("priors").items()}
    versions = {f"{name} version": value for name, value in fit.posterior.versions.items()}
    rows = [(name, str(value)) for name, value in (settings | priors | versions).items()]
    return pd.DataFrame(rows, columns=["setting", "value"])
