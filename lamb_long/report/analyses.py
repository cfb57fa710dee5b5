"""The methods of the analyses that a report includes: outcomes, predictors and refits."""

import re
from collections.abc import Sequence
from typing import Any

from ..analysis.refits import Sensitivity, Stability
from ..data.messages.phrases import counted, listing
from ..outcomes.association import Association
from ..outcomes.effects import DIFFERENCE, Effects
from ..outcomes.survival import Survival

#: The sentences of a result's method that report a finding. Its own section has those.
_FINDINGS = re.compile(
    r" (There is (no )?evidence|The estimate leans) .*(?= Uncorrected estimates)"
)


def _regression(effects: Effects, model: str) -> str:
    if effects.table["estimate"].isna().all():
        return ""
    names = effects._adjusted
    adjusted = f", adjusted for {listing(names, len(names))}" if names else ""
    return (
        f"{effects.measure.capitalize()}s {effects._subject} against cluster {effects.reference} "
        f"came from {model} of {counted(effects.n_subjects, 'subject')}{adjusted}. "
    )


def _survival(result: Survival) -> str:
    text, model = "Survival was estimated by Kaplan-Meier curves", "a Cox regression"
    if result.competing is not None:
        text = "Cumulative incidence was estimated by the Aalen-Johansen method"
        model = "a cause-specific Cox regression"
    text += ", and compared by the log-rank test" * bool(result.p_value >= 0)
    if (result._follow_up.entries[result._follow_up.known] > 0).any():
        text += ", with subjects at risk from a delayed entry or landmark"
    if regression := _regression(result.effects, model):
        regression += f"Ties were handled by {result._ties.capitalize()}'s rule. "
    return f"{text}. {regression}"


def _describe(result: Any) -> str:
    if isinstance(result, Survival):
        return _survival(result)
    if isinstance(result, Association):
        linear = result.effects.measure == DIFFERENCE
        return _regression(result.effects, f"a {'linear' if linear else 'logistic'} regression")
    if isinstance(result, Effects):
        model = "a multinomial logistic regression" if result._of_membership else "a regression"
        return _regression(result, model)
    if isinstance(result, Stability):
        return (
            f"Stability was judged by {counted(len(result.table), 'refit')}, each without some of "
            "the subjects. "
        )
    if isinstance(result, Sensitivity):
        return f"The model was refitted under {counted(len(result.table), 'other prior')}. "
    return ""


def analyses_paragraphs(results: Sequence[Any]) -> list[str]:
    """A paragraph for the analyses that share each correction for misclassification."""
    by_method: dict[str, str] = {}
    for result in results:
        effects, method = getattr(result, "effects", result), ""
        if isinstance(effects, Effects) and effects.table["estimate"].notna().any():
            method = "Subjects who lacked a value that a regression needed were left out of it. "
            method += _FINDINGS.sub("", effects.method)
        by_method[method] = by_method.get(method, "") + _describe(result)
    return [f"{text}{method}".strip() for method, text in by_method.items() if text]
