"""The blocks of a sweep in one form, so that they can be listed, and tested one at a time.

A block takes random numbers and the work so far, and gives the work after it. A group's block also
takes that group's part, and gives the new part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.arrays import Group, Model, fixed_prior_sd
from ..model.cells import Cells, Position, collapse, mean_of
from ..model.likelihood import Local, curvature, evaluate, log_normaliser
from ..model.state import Effects, State, Tuning, loadings, stack_rows
from ..numerics.linalg import barrier
from ..numerics.noise import Noise
from . import random_effects as moves
from .censoring import draw_censored_effects
from .coefficients import regress_coefficients, update_coefficients
from .family_parameters import update_family_parameters
from .labels import draw_labels_and_factors, factor_likelihood
from .mixture import draw_concentration, draw_mixture, membership
from .reparametrise import scale_factors, shift_factors
from .shrinkage import draw_shrinkage
from .subjects import update_subjects

Tunings = tuple[Tuning | None, ...]
_LATER: Any = None


class Acceptance(NamedTuple):
    """One group's acceptance probabilities, shaped like the steps in ``Tuning``."""

    coefficients: Float[Array, " R"] = _LATER
    random_effects: Float[Array, "#R #N"] = _LATER
    effect_variance: Float[Array, " R"] = _LATER
    family_parameters: Float[Array, "P R"] = _LATER


class Evaluation(NamedTuple):
    """A non-Gaussian group's likelihood where it stands, which one sweep hands to the next."""

    local: Local
    normaliser: Float[Array, " R"]

    @classmethod
    def of(cls, group: Group, effects: Effects) -> "Evaluation | None":
        if group.family.conjugate:
            return None
        return cls(evaluate(group, effects), log_normaliser(group, effects))


Evaluations = tuple[Evaluation | None, ...]


class Part(NamedTuple):
    """One group during a sweep. Blocks fill in what is not known at its start."""

    group: Group
    tuning: Tuning
    at: Position
    prior_sd: Float[Array, "q R u"] = _LATER  # of the coefficients
    cells: Cells = _LATER
    acceptance: Acceptance = Acceptance()
    normaliser: Float[Array, " R"] = _LATER  # of the likelihood
    log_likelihood: Float[Array, " R"] = _LATER

    def moved(self, at: Position, **acceptance: Array) -> "Part":
        return self._replace(at=at, acceptance=self.acceptance._replace(**acceptance))


class Work(NamedTuple):
    """A sweep under way. With ``hold``, subjects keep their labels and relative places."""

    model: Model
    shared: State  # all but its effects, which are in the parts
    parts: tuple[Part, ...]
    hold: Bool[Array, ""]
    subject_acceptance: Float[Array, " N"] = _LATER

    @classmethod
    def begin(
        cls, model: Model, state: State, tunings: Tunings, known: Evaluations, hold: Bool[Array, ""]
    ) -> "Work":
        """Gaussian groups need no tuning and are quick to evaluate, so they have None for both."""

        def part(group: Group, effects: Effects, tuning: Any, known: Any) -> Part:
            local, normaliser = known or (_LATER, _LATER)
            return Part(group, tuning, Position(effects, _LATER, local), normaliser=normaliser)

        parts = tuple(map(part, model.groups, state.effects, tunings, known))
        return cls(model, state._replace(effects=()), parts, hold)

    @property
    def state(self) -> State:
        return self.shared._replace(effects=tuple(part.at.effects for part in self.parts))

    @property
    def design(self) -> Float[Array, "N u"]:
        return barrier(self.model.regressors(self.shared.factors))

    @property
    def members(self) -> Float[Array, "H N"]:
        return membership(self.shared.labels, len(self.shared.mixture.means), self.model.present)

    def having(self, **unknowns: Any) -> "Work":
        return self._replace(shared=self.shared._replace(**unknowns))

    def in_state(self, state: State) -> "Work":
        """After a move that leaves every random effect's mean as it was."""
        pairs = zip(self.parts, state.effects, strict=True)
        parts = tuple(part.moved(part.at._replace(effects=effects)) for part, effects in pairs)
        return self._replace(shared=state._replace(effects=()), parts=parts)


def mixture(noise: Noise, work: Work) -> Work:
    """α, then the weights and every slot's mean and precision."""
    state, members, hyper = work.shared, work.members, work.model.hyper
    concentration = draw_concentration(noise, state.concentration, members.sum(1), hyper)
    drawn = draw_mixture(noise, state.factors, members, concentration, hyper, work.model.active)
    return work.having(concentration=concentration, mixture=drawn)


def shrinkage(noise: Noise, work: Work) -> Work:
    """The loadings' scales and their rates, and so the prior sd of every coefficient."""
    state, hyper = work.state, work.model.hyper
    each = [loadings(effects, state.factors.shape[1]) for effects in state.effects]
    known = state.shrinkage_rate, hyper, work.model.active
    sds, rate = draw_shrinkage(noise, stack_rows(each), *known)
    edges = np.cumsum([rows[..., 0].size for rows in each])[:-1]
    parts = tuple(
        part._replace(
            prior_sd=jnp.dstack([fixed_prior_sd(part.group, hyper), sd.reshape(own.shape)])
        )
        for part, sd, own in zip(work.parts, jnp.split(sds, edges), each, strict=True)
    )
    return work._replace(parts=parts).having(shrinkage_rate=rate)


def likelihood(noise: Noise, work: Work, part: Part) -> Part:
    """No draw: the position and the factorised cells that the group's blocks start from."""
    group, effects, tuning = part.group, part.at.effects, part.tuning
    if group.family.conjugate:  # Full steps with the exact curvature are Gibbs draws.
        ones, own = jnp.ones(effects.effect_variance.shape[1]), jnp.ones(effects.parameters.shape)
        tuning = Tuning(curvature(group, effects), ones, jnp.ones((1, 1)), ones, own)
    cells = collapse(tuning.curvature, effects.effect_variance)
    at = Position(effects, mean_of(effects, work.design), part.at.local or evaluate(group, effects))
    return part._replace(tuning=tuning, cells=cells, at=at)


def coefficients(noise: Noise, work: Work, part: Part) -> Part:
    """Each feature's m, γ and Λ, with its random effects integrated out."""
    if part.group.direct:
        at = regress_coefficients(noise, part.at, work.design, part.prior_sd)
        return part.moved(at, coefficients=part.tuning.coefficient_step)
    known = work.design, part.prior_sd, work.model.hyper, part.tuning.coefficient_step
    at, rate = update_coefficients(noise, part.group, part.cells, part.at, *known)
    return part.moved(at, coefficients=rate)


def subjects(noise: Noise, work: Work) -> Work:
    """Each subject's label and η, with its random effects integrated out."""
    state, parts = work.shared, work.parts
    if all(part.group.direct for part in parts):  # ``labels`` then makes the same draw, exactly.
        return work._replace(subject_acceptance=work.model.present)
    views = work.model, [part.cells for part in parts], [part.at for part in parts]
    positions, factors, labels, rate = update_subjects(
        noise, *views, state.factors, state.labels, state.mixture, work.hold
    )
    work = work._replace(parts=tuple(map(Part.moved, parts, positions)), subject_acceptance=rate)
    return work.having(factors=factors, labels=labels)


def random_effects(noise: Noise, work: Work, part: Part) -> Part:
    """β, cell by cell."""
    if part.group.direct and part.group.family.censored:
        at = draw_censored_effects(noise, part.group, part.at, work.model.present)
        return part.moved(at, random_effects=jnp.ones((1, 1)))
    known = work.model.present, part.tuning.effect_step
    at, rate = moves.update_random_effects(noise, part.group, part.cells, part.at, *known)
    return part.moved(at, random_effects=rate)


def effect_variance(noise: Noise, work: Work, part: Part) -> Part:
    """ω given ε."""
    if part.group.held:
        return part
    return part.moved(moves.draw_effect_variance(noise, part.at, work.model))


def deviation_scale(noise: Noise, work: Work, part: Part) -> Part:
    """ω given ε/ω."""
    if part.group.direct or part.group.held:
        return part.moved(part.at, effect_variance=part.tuning.variance_step)
    known = work.model.hyper, part.tuning.variance_step
    at, rate = moves.stretch_deviations(noise, part.group, part.cells, part.at, *known)
    return part.moved(at, effect_variance=rate)


def predictor_scale(noise: Noise, work: Work, part: Part) -> Part:
    """One factor on a logit feature's β, m, γ, Λ and ω."""
    if not part.group.family.logit:
        return part
    known = part.prior_sd, work.model.hyper, part.tuning.coefficient_step
    return part.moved(moves.stretch_predictor(noise, part.group, part.cells, part.at, *known))


def family_parameters(noise: Noise, work: Work, part: Part) -> Part:
    """Residual scales, dispersions, tails and cut points."""
    known = part.normaliser, work.model.hyper, part.tuning.parameter_step
    at, normaliser, fit, rate = update_family_parameters(noise, part.group, part.at, *known)
    return part.moved(at, family_parameters=rate)._replace(
        normaliser=normaliser, log_likelihood=fit
    )


def labels(noise: Noise, work: Work) -> Work:
    """Each subject's label, then its η, given β."""
    state = work.shared
    seen = factor_likelihood([part.at for part in work.parts], state.factors)
    drawn = draw_labels_and_factors(noise, *seen, state.labels, state.mixture, work.model)
    held = state.labels, state.factors, state.mixture
    chosen = jax.tree.map(lambda old, new: jnp.where(work.hold, old, new), held, drawn)
    return work.having(labels=chosen[0], factors=chosen[1], mixture=chosen[2])


def factor_shift(noise: Noise, work: Work) -> Work:
    """A shift of η that m and γ undo."""
    sds = [fixed_prior_sd(part.group, work.model.hyper) for part in work.parts]
    return work.in_state(shift_factors(noise, work.model, work.state, work.members, sds))


def factor_scale(noise: Noise, work: Work) -> Work:
    """A scale of η that Λ undoes."""
    return work.in_state(scale_factors(noise, work.model, work.state, work.members))
