"""The data and priors as padded arrays."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .families import Family
from .priors import Hyperparameters
from .state import Curvature


class Moments(NamedTuple):
    """Gaussian measurements y, with trend basis Z and covariates X, as sums over each cell."""

    gram: Curvature  # Z'Z, Z'X, X'X
    basis_value: Float[Array, "q R N"]
    varying_value: Float[Array, "g R N"]
    value_value: Float[Array, "R N"]
    n_measured: Float[Array, "R N"]


class Tally(NamedTuple):
    """Each feature's distinct values and how often it has them, in columns of one feature each."""

    value: Float[Array, "J C"]
    repeats: Float[Array, "J C"]
    feature: Int[Array, " C"]  # ascending


class Chunks(NamedTuple):
    """Other measurements, in chunks of J.

    If ``cell`` is None, chunk (a, b) is the cell of feature a and subject b, and what all features
    have in common is held once. Otherwise A is 1, a long series takes several chunks of its own,
    and ``cell`` is each chunk's feature * N + subject, ascending.
    """

    value: Float[Array, "J A B"]
    size: Float[Array, "J #A B"]
    observed: Bool[Array, "J #A B"]
    basis: Float[Array, "b J #A B"]
    varying: Float[Array, "v J #A B"]
    cell: Int[Array, " B"] | None
    exact: Moments | None = None  # A censored Gaussian's values within its limits may be here.
    tally: Tally | None = None  # For a normaliser that reads the values and not the sizes.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Features that share a family and a number of random effects.

    The masks are 1 where a covariate has an effect. With several predictors, random and
    time-varying effects run predictor by predictor. A ``direct`` group is Gaussian, with no
    time-varying covariate and, if it is censored, at most one value a cell. Its coefficients are
    drawn given its random effects, which the values all but fix. A ``held`` group keeps the ω that
    it starts with.
    """

    data: Moments | Chunks
    baseline_mask: Float[Array, "q R p"]
    varying_mask: Float[Array, "g R"]
    family: Family = field(metadata={"static": True})
    direct: bool = field(default=False, metadata={"static": True})
    held: bool = field(default=False, metadata={"static": True})


class Model(NamedTuple):
    """Everything that is fixed during a run.

    The last subjects and factors may be padding, so that data of nearly one size share a
    compilation. Their unknowns stay at zero, and they have no say in any other.
    """

    groups: tuple[Group, ...]
    baseline: Float[Array, "N p"]
    hyper: Hyperparameters
    present: Float[Array, " N"]  # 1 for a subject, 0 for padding
    active: Float[Array, " d"]  # likewise for the factors

    @property
    def fixed_design(self) -> Float[Array, "N p+1"]:
        """What the means and the subject-level effects multiply."""
        return jnp.concatenate([self.present[:, None], self.baseline], axis=1)

    def mean_over_subjects(self, values: Float[Array, "*k #N"]) -> Float[Array, "*k"]:
        """The mean over the last axis, less its padding."""
        return (values * self.present).sum(-1) / self.present.sum()

    def regressors(self, factors: Float[Array, "N d"]) -> Float[Array, "N u"]:
        """What ``Effects.coefficients`` multiplies."""
        return jnp.concatenate([self.present[:, None], self.baseline, factors], axis=1)


def in_single_precision(model: Model) -> Model:
    """The model with float32 measurements, whose terms of the likelihood are then found so too.

    Sums over chunks and everything else stay in float64.
    """

    def rounded(group: Group) -> Group:
        if not (isinstance(data := group.data, Chunks) and group.family.well_conditioned):
            return group
        names = "value", "size", "basis", "varying"
        arrays = {name: getattr(data, name).astype(jnp.float32) for name in names}
        return replace(group, data=data._replace(**arrays))

    return model._replace(groups=tuple(map(rounded, model.groups)))


def fixed_prior_sd(group: Group, hyper: Hyperparameters) -> Float[Array, "q R p+1"]:
    """The prior sd of each mean and subject-level effect. Zero pins a coefficient at zero."""
    means = jnp.full((*group.baseline_mask.shape[:2], 1), hyper.mean_sd)
    return jnp.concatenate([means, hyper.fixed_effect_sd * group.baseline_mask], axis=-1)


def reciprocal(sd: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """1 / sd, and 0 for pinned coefficients."""
    return jnp.where(sd > 0, 1 / jnp.where(sd > 0, sd, 1), 0)
