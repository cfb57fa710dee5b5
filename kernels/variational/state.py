"""The approximation, and what subjects tell it."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..model.priors import Scalar
from ..model.state import Effects


class Belief(NamedTuple):
    """One group's parameters. Vectors of n run as in ``coefficients.as_vectors``.

    A feature's *scales* are its log ω² and then its family's own parameters. They are held at
    their mode, and their information serves only the step towards it and the final draws.
    """

    effects: Effects  # the means, with no random effects
    covariance: Float[Array, "n n R"]
    information: Float[Array, "n n R"]  # the likelihood's part of the inverse of that
    scale_information: Float[Array, "q+P q+P R"]


class Approximation(NamedTuple):
    """All that subjects share."""

    beliefs: tuple[Belief, ...]
    #: Each slot's expected sums of squares and products of (1, x, η). They decide q(mixture).
    moments: Float[Array, "H u u"]
    concentration: Scalar
    shrinkage_rate: Float[Array, " d"]
    entropy: Scalar  # of the coefficients


class CellBelief(NamedTuple):
    """The mean and covariance of a non-Gaussian group's random effects."""

    mean: Float[Array, "q R N"]
    covariance: Float[Array, "q q R N"]


CellBeliefs = tuple[CellBelief | None, ...]


class GroupSums(NamedTuple):
    """The gradient of the bound in one group's parameters, and the information about them."""

    gradient: Float[Array, "n R"]
    information: Float[Array, "n n R"]
    scale_gradient: Float[Array, "q+P R"]
    scale_products: Float[Array, "q+P q+P R"]  # of the subjects' gradients
    variance_information: Float[Array, "q R"]  # Fisher's, about log ω²


class Sums(NamedTuple):
    """What a step needs of the subjects. Those of several shards add up."""

    groups: tuple[GroupSums, ...]
    moments: Float[Array, "H u u"]
    evidence: Scalar  # the subjects' part of the bound


class Subjects(NamedTuple):
    """The measurements give a subject's factors the log likelihood a·η - η·Pη/2."""

    linear: Float[Array, "d N"]  # a
    information: Float[Array, "d d N"]  # P
    probability: Float[Array, "H N"]
    misfit: Float[Array, " N"]  # the expected mean of (ε/ω)²
