"""What effects compare, how they were corrected, and how far they rest on that: in words."""

from collections.abc import Sequence
from typing import NamedTuple

from ..analysis.display import p_text
from ..data.messages.phrases import listing
from ..data.messages.remedies import remedy
from .inputs import Cohort, Request

LEVEL = 0.05
#: The usual limit on the inflation of a variance by collinearity.
MOST_INFLATION = 10
_GROUPS = {"guided": "these guided groups", "grouping": "this grouping", "cut": "this cut's groups"}
_BCH = "the method of Bolck, Croon and Hagenaars (2004)"
_TWO_STEP = "the two-step method of Bakk and Kuha (2018)"


class Reliance(NamedTuple):
    """The p-value of the slopes on the factors, and the rows that the correction changes much.

    It moves the ``leaning`` ones by over a standard error, and inflates the ``vague`` ones'.
    """

    gradient: float
    leaning: Sequence[str]
    vague: Sequence[str]


def _compared(cohort: Cohort) -> str:
    groups, kind = _GROUPS.get(cohort.choice or "", "the clusters"), cohort.classes.kind
    if kind == "clusters":
        return ""
    if kind == "classes":
        return (
            f"Most draws have mixture components that match {groups}. Estimates compare those "
            "latent classes, which may overlap. "
        )
    sides = "slices of a continuum, so they depend on where it was cut"
    if cohort.choice == "guided":
        sides = "the sides of a boundary that the known members set, and not the true groups"
    return f"Most draws have no latent classes that match {groups}. Estimates compare {sides}. "


def describe_method(cohort: Cohort, request: Request, numeric: bool, reliance: Reliance) -> str:
    """A paragraph."""
    gradient, leaning, vague = reliance
    text = "These subjects were placed in the clusters of a fit to others. " * cohort.new
    text += f"{_compared(cohort)}Estimates are corrected for misclassification by "
    text += _BCH if numeric else _TWO_STEP
    if request.correction == "two-step":
        text += (
            ", which assumes that what is compared has no gradient along the factors in a cluster."
        )
    else:
        text += (
            ", extended so that what is compared may have a linear gradient along the factors "
            "within a cluster. They estimate the regression on the true clusters."
        )
    if gradient >= 0:
        found = "is" if gradient < LEVEL else "is no"
        text += f" There {found} evidence of such a gradient ({p_text(gradient)})."
    if leaning:
        text += (
            f" The estimate leans on the method's assumption for {listing(leaning)}, where the "
            "correction moves it by more than a standard error: report both."
        )
    if vague:
        text += (
            f" For {listing(vague)}, the data can hardly tell a difference between clusters from a "
            "gradient within them. Quote the corrected interval, and not its estimate."
        )
    text += " Uncorrected estimates take the labels as known."
    if request.weights is not None:
        text += f" Subjects are weighted by {request.weights!r}."
    if request.groups is not None:
        text += f" Errors allow for dependence within {request.groups!r}."
    return text


def doubt_method(request: Request, reliance: Reliance) -> list[str]:
    """A caution if the data contradict the two-step method where it matters."""
    gradient, leaning, _ = reliance
    if request.correction != "two-step" or not (leaning and gradient < LEVEL):
        return []
    return [
        f"Within clusters, what is compared follows the factors ({p_text(gradient)}), so the "
        f"two-step correction is biased for {listing(leaning)}. To allow for that, give "
        f"{remedy('correction', 'factors')}."
    ]
