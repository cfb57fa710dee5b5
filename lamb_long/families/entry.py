"""What a family must say about itself, beside its class in the kernels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Values = Float[np.ndarray, " n"]


class Check(NamedTuple):
    """Numbers that a family refuses. Its name fills any braces in the advice."""

    wrong: Callable[[Values], Bool[np.ndarray, " n"]]
    problem: str
    advice: str
    may_mean_missing: bool = False


class Measured(NamedTuple):
    """A feature's measurements, and its family's parameters under their reported names."""

    value: Values
    size: Values
    n_predictors: int
    parameters: Mapping[str, Float[np.ndarray, "..."]]


class NormalPredictor(NamedTuple):
    """A linear predictor that varies between subjects.

    ``integrate`` averages the kernel class's mean over it by quadrature, which suits any link.
    """

    centre: Float[np.ndarray, "M *rest"]
    covariance: Float[np.ndarray, "*rest M M"]
    integrate: Callable[[], Float[np.ndarray, "k *rest"]]


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One family. No part has a default, so none can be taken from another family by accident.

    Attributes
    ----------
    name
        What users and saved fits call it.
    kernel
        The name of its class in ``kernels.model.families``, which has its density and simulates it.
    values
        What it measures. The last three are coded as levels, and only the first can be
        transformed, censored or volatile.
    size
        The option that names the column beside each count, if there is one.
    checks
        The numbers that it refuses.
    standardise
        The centre and scale of its linear predictor, from the values and their sizes.
    caution
        The misfit that the noise within subjects is searched for.
    needs_repeats
        Whether it must have more than one measurement a subject.
    scale
        What its effects are changes in, if the feature has no transform.
    residuals
        What the distribution of its residuals is called, if that deserves a mention.
    noise
        The variance of one measurement around its predictor, on the predictor's scale.
    mean
        The mean over subjects at size 1, or each reported level's probability.
    """

    name: str
    kernel: str
    values: Literal["continuous", "counts", "binary", "ordered", "unordered"]
    size: Literal["trials", "exposure"] | None
    checks: tuple[Check, ...]
    standardise: Callable[[Values, Values], tuple[float, float]]
    caution: Literal["tails", "overdispersion"] | None
    needs_repeats: bool
    scale: str
    residuals: str | None
    noise: Callable[[Measured], Float[np.ndarray, " S"] | float]
    mean: Callable[[NormalPredictor], Float[np.ndarray, "k *rest"]]

    @property
    def continuous(self) -> bool:
        return self.values == "continuous"

    @property
    def has_levels(self) -> bool:
        return self.values in ("binary", "ordered", "unordered")
