"""The paragraph that says what was done, ready for a paper's methods section."""

from collections import Counter
from dataclasses import asdict

import numpy as np
import pandas as pd

from ..analysis.display import p_text, significant
from ..analysis.findings import Findings
from ..analysis.summary import N_NAMES_SHOWN
from ..data import Feature
from ..data.messages.phrases import counted, listing, percent
from ..data.panel.scales import SCALE_NAMES
from ..model.hazard import FRAILTY_SD
from ..posterior.diagnostics import LEAST_ESS, MOST_R_HAT
from ..posterior.settling import LEAST_DIVIDED

_EPONYMS = {
    name: name.capitalize().replace("_", "-")
    for name in ("gaussian", "student_t", "bernoulli", "poisson")
}
_GAPS = {
    "fill": (
        "A missing covariate took the subject's last recorded value, or else its next, or else the "
        "mean or the commonest level over subjects. "
    ),
    "drop": "Subjects with a missing covariate were left out. ",
}


def _named(chosen: list[Feature], total: int) -> str:
    """A few features by name, and more by their number."""
    if len(chosen) == total > 1:
        return "all features"
    few = len(chosen) <= N_NAMES_SHOWN
    return listing([f.name for f in chosen], N_NAMES_SHOWN) if few else f"{len(chosen):,} features"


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
        "For {}, a constant was added before the logarithm was taken. ": [
            f for f in features if f.transform.kind in ("log", "clr") and f.transform.shift
        ],
        "Values of {} at or beyond a limit were treated as censored. ": [
            f for f in features if f.censored
        ],
        "For {}, a subject's log residual sd was a further random effect. ": [
            f for f in features if f.volatile
        ],
    }
    return "".join(
        sentence.format(_named(chosen, len(features)))
        for sentence, chosen in kinds.items()
        if chosen
    )


def _assays(fit: Findings) -> str:
    """A sentence on what each of several assays has."""
    schema = fit.panel.schema
    sizes = [
        f"{assay.name} ({counted(len(schema.span(assay.name)), 'feature')} of "
        f"{counted(int(has.sum()), 'subject')})"
        for assay, has in zip(schema.assays, fit.panel.coverage(), strict=True)
    ]
    return f"The assays were {listing(sizes, len(sizes))}. " * bool(sizes)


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


def _missing(fit: Findings) -> str:
    """How complete the data were, and what is assumed of the gaps."""
    panel, n_features = fit.sample.panel, len(fit.panel.schema.features)
    visits = pd.DataFrame({"subject": panel.subject, "time": panel.time}).drop_duplicates()
    cells = pd.DataFrame({"s": panel.subject, "t": panel.time, "f": panel.feature}).duplicated()
    share = 1 - (~cells).sum() / (len(visits) * n_features)
    whose = "Subjects" if panel is fit.panel else f"A sample of {len(panel.ids):,} subjects"
    if panel.schema.time is None:
        text = (
            f"{whose} lacked {percent(share)} of the values. "
            if share
            else "No value was missing. "
        )
    else:
        counts = visits["subject"].value_counts()
        usual = f"a median of {counts.median():g} visits (range {counts.min()} to {counts.max()})"
        if counts.nunique() == 1:
            usual = f"{counted(int(counts.max()), 'visit')} each"
        first, last = (significant(end, 5) for end in (panel.time.min(), panel.time.max()))
        text = f"{whose} had {usual}, at times from {first} to {last}"
        text += f", and at those {percent(share)} of the values were missing. " if share else ". "
    if share or panel.schema.time is not None:
        what = "values" if panel.schema.time is None else "values, missed visits and dropout"
        joint = panel.schema.event is not None and panel.schema.time is not None
        what = "values, missed visits and censoring" if joint else what
        text += (
            "Every available measurement entered the likelihood and none was imputed, which "
            f"assumes that missing {what} depend only on what was observed (missing at random). "
        )
        text += (
            "Dropout through the event could also depend on the latent factors, and trajectories "
            "are those that would have been seen had nobody left. "
        ) * joint
    kinds = fit.panel.excluded["kind"].value_counts()
    gone = [counted(int(kinds[kind]), kind) for kind in ("subject", "feature") if kind in kinds]
    return text + f"We left out {' and '.join(gone)} that could not be used. " * bool(gone)


def _event(fit: Findings) -> str:
    """The hazards of a joint fit."""
    event, fates = fit.panel.schema.event, fit.panel.fates
    if event is None or fates is None:
        return ""
    counts = np.bincount(fates.cause)[1:].tolist()
    causes = [f"{c} ({counted(n, 'event')})" for c, n in zip(event.causes, counts, strict=False)]
    hazard = "a cause-specific" if len(causes) > 1 else "a"
    covariates = f" and in {listing(event.terms, len(event.terms))}" * bool(event.terms)
    pieces = len(event.knots) - 1
    baseline = (
        f"constant in {pieces} intervals between quantiles of the event times, with a random-walk "
        "prior on its logarithm"
    )
    text = (
        f" The time to {' or '.join(causes)} was modelled jointly with the features, by {hazard} "
        f"hazard that was log-linear in the factors{covariates}, with a normal frailty of sd "
        f"{FRAILTY_SD:g}. Its baseline was {baseline if pieces > 1 else 'constant'}."
    )
    if pieces > 1:
        text += " The factors' coefficients changed linearly with the intervals' midpoints."
    if np.nanmax(fates.entry) > event.knots[0]:
        text += " Subjects were at risk from their entry, whose time was taken to say nothing of "
        text += "their factors."
    elif event.knots[0]:
        text += f" Subjects were at risk from time {significant(event.knots[0], 5)}."
    if unknown := int((~fates.known).sum()):
        text += f" For {counted(unknown, 'subject')} without follow-up, we used only features."
    return text


def _estimate(fit: Findings) -> str:
    """Which draws gave the partition, and by what rule. This follows ``posterior.estimate``."""
    clustering, posterior = fit.clustering, fit.posterior
    rule = "posterior median" if posterior.draws.fused else "most probable"
    own = posterior.method.wording.estimate.format(rule=rule)
    if clustering.by_components:
        return own if clustering.found.any() or not posterior.settings.calibrate else ""
    gaps, proposed = posterior.gaps, posterior.settling.minority_partition
    if proposed is None:
        proposed, text = posterior.method.point_estimate(posterior.draws), own
    else:
        rivals = int(posterior.settling.rivals_of(proposed).sum())
        source = "the draws with more than one cluster"
        source += ", in the largest set of chains that agreed on a grouping" * bool(rivals)
        text = f"The partition minimised the expected Binder loss over {source}."
    if not proposed.any() or gaps.share_divided < LEAST_DIVIDED:
        proposed = gaps.sides()
        text = "Few draws had several clusters, so the subjects were divided at the clearest gap."
    if not np.array_equal(proposed, clustering.found):
        text += (
            " Its two clusters were borne out neither by a gap nor by other rules. So we report "
            "the consensus of four other rules on the factor scores: k-means, k-means with "
            "outlying subjects drawn in, Ward's linkage and a normal mixture with one covariance."
        )
    return (
        f"{text} A subject's probability of a cluster is the share of stored draws in which its "
        "factors were likeliest under a normal fitted to that cluster."
    )


def _partition(fit: Findings) -> str:
    """How the draws became the reported clusters."""
    posterior, text = fit.posterior, ""
    if posterior.draws.fused:
        text = "In each draw, components were joined unless a valley in density separated them. "
    if posterior.settings.calibrate:
        text += (
            "Whether there was more than one cluster was decided at the 5% level by a Monte Carlo "
            "test of the factor scores against simulated single populations of the same size and "
            f"covariance ({p_text(posterior.evidence.p_value)}). "
        )
    return f"{(text + _estimate(fit)).strip()} {_choice(fit)}".strip()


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


def _convergence(fit: Findings) -> str:
    """What the checks found. A problem's first sentence says what is wrong, and the rest advise."""
    diagnostics, runs = fit.posterior.diagnostics, fit.posterior.method.wording.runs
    text = f"The {runs} passed the checks of the clusters."
    if diagnostics.problems:
        signs = " ".join(f"{each.partition('. ')[0].rstrip('.')}." for each in diagnostics.problems)
        text = f"The {runs} did not pass every check, so the results are provisional. {signs}"
    if diagnostics.unmixed:
        text += (
            f" Of {len(diagnostics.table):,} monitored quantities, {len(diagnostics.unmixed):,} "
            f"had an R-hat above {MOST_R_HAT} or fewer than {LEAST_ESS} effective draws."
        )
    return text


def _computation(fit: Findings) -> str:
    """How the model was fitted, and how that was checked."""
    method = fit.posterior.method
    run = f"{method.wording.computation}: {method.describe_run(fit.posterior.settings)}"
    return f"{run} {_partition(fit)} {method.wording.checks} {_convergence(fit)}"


def methods_paragraph(fit: Findings) -> str:
    """The data and the model; then, on a new line, the computation and the estimate."""
    schema, settings = fit.panel.schema, fit.posterior.settings
    counts = Counter(_EPONYMS.get(f.family, f.family.replace("_", " ")) for f in schema.features)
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
        f"mixture model {source}, as implemented in lamb_long {version}. {_assays(fit)}"
        "Each feature followed a "
        f"generalised linear mixed model with {effects}{adjusted}. {_selection(fit)}"
        f"{_missing(fit)}{_treatments(fit)}The random "
        f"effects were reduced to {counted(fit.posterior.n_factors, 'latent factor')}, with a "
        "Dirichlet-Laplace prior on the loadings. The factors followed a Dirichlet process "
        f"mixture of at most {settings.max_clusters} normal distributions, each with its own "
        f"covariance, with a Gamma({shape:g}, {rate:g}) prior on the concentration."
        f"{_event(fit)}\n"
        f"{_computation(fit)}"
    )


def settings_table(fit: Findings) -> pd.DataFrame:
    """Every setting, prior and library version."""
    settings = asdict(fit.posterior.settings)
    priors = {f"priors.{name}": value for name, value in settings.pop("priors").items()}
    versions = {f"{name} version": value for name, value in fit.posterior.versions.items()}
    rows = [(name, str(value)) for name, value in (settings | priors | versions).items()]
    return pd.DataFrame(rows, columns=["setting", "value"])
