"""What was found and how far to believe it, in the sentences that open a summary or a report."""

import numpy as np

from ..data.messages.phrases import counted, percent
from ..posterior.evidence import SURE_GAP
from .display import p_text
from .findings import Findings

#: From this probability of real gaps, groups are called probably separate.
LIKELY_GAP = 0.5
_VERDICTS = {
    "separate": "Verdict: separate. The subjects are more divided than one population would be",
    "undecided": "Verdict: undecided. One population could look this divided",
    "continuum": "Verdict: continuum. The subjects are no more divided than one population",
}


def _finding(fit: Findings) -> str:
    panel, choice = fit.panel, fit.clustering.choice
    data = (
        f"{counted(len(panel.ids), 'subject')} ({counted(len(panel.schema.features), 'feature')}, "
        f"{counted(len(panel.value), 'measurement')})"
    )
    if choice is not None:
        how = "as asked" if choice.kind == "cut" else "from the list of groupings"
        if choice.known is not None:
            how = f"guided by {counted(int(choice.known.sum()), 'known member')}"
        found = counted(int(fit.clustering.found.max()) + 1, "cluster")
        asked = counted(fit.clustering.n_clusters, "cluster")
        return f"{asked}, {how}, among {data}. The model found {found}."
    if fit.clustering.n_clusters == 1:
        return f"1 cluster: no subgroups were found among {data}."
    return f"{fit.clustering.n_clusters} clusters among {data}."


def headline(fit: Findings) -> str:
    """The finding, and the evidence for more than one cluster."""
    evidence = fit.posterior.evidence
    return f"{_finding(fit)} {_VERDICTS[evidence.verdict]} ({p_text(evidence.p_value)})."


def _of_one_cluster(fit: Findings) -> str:
    if fit.clustering.found.any():
        return "This one group holds all the clusters that were found."
    if fit.posterior.evidence.verdict == "continuum":
        return (
            "No gap divides the subjects: they form one continuum, which can still be cut into "
            "strata with fit.cut(k) or --n-clusters."
        ) + fit.posterior.method.wording.may_miss_a_gap
    return (
        "That does not show that the subjects are one population. fit.groupings (lamb-long "
        "groupings) lists the best ways to divide them."
    ) + fit.posterior.method.wording.may_miss_a_gap


def describe_separation(fit: Findings) -> str:
    """Whether these are separate groups or slices of a continuum."""
    clustering, tree, posterior = fit.clustering, fit.tree, fit.posterior
    if (count := clustering.n_clusters) == 1:
        return _of_one_cluster(fit)
    gap = tree.gap_probability(clustering.labels)
    chance = f"the probability that real gaps separate them{' all' * (count > 2)} is {percent(gap)}"
    chance += posterior.method.wording.may_overstate_a_gap * (gap >= LIKELY_GAP)
    supported = posterior.evidence.verdict == "separate" or not posterior.settings.calibrate
    if gap >= SURE_GAP and supported:
        return f"These are separate groups: {chance}."
    if gap >= LIKELY_GAP and supported:
        return f"These are probably separate groups, but may be slices of a continuum: {chance}."
    real = [k for k in range(2, count) if tree.gap_probability(tree.labels(k)) >= LIKELY_GAP]
    sliced = clustering.choice is None or clustering.choice.kind == "cut"
    if real and supported and sliced:
        return (
            f"Some of these are slices of a continuum: {chance}. Gaps probably separate "
            f"{real[-1]} larger groups."
        )
    if (
        supported
        and posterior.settings.calibrate
        and np.array_equal(clustering.labels, clustering.found)
    ):
        return f"The verdict rests on that test. The model alone is less sure: {chance}."
    if posterior.evidence.verdict == "undecided" and posterior.settings.calibrate:
        return f"These may be slices of a continuum, and not separate groups: {chance}."
    return f"These are slices of a continuum, not separate groups: {chance}."


def describe_rivals(fit: Findings) -> list[str]:
    """A sentence, if some chains are in another grouping than the one that was found."""
    rivals = fit.posterior.settling.rivals_of(fit.clustering.found).sum()
    return [
        f"{rivals} of the {fit.posterior.settings.num_chains} chains settled in another grouping. "
        "It is not blended in: see fit.groupings."
    ] * bool(rivals and fit.posterior.settings.calibrate)
