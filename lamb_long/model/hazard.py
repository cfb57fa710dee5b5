"""The event of a joint fit: one more group for the sampler, and the hazards that its draws give.

Cause c has the hazard  rate_c · exp(s(t)·δ_c + γ_c·x + z(t)·(m_c + Λ_c η + ε_c)),  where s(t) and
z(t) are constant in each piece of follow-up. That is a Poisson feature whose measurements are the
pieces, whose trend is z, and whose time-varying effects are the baseline's steps δ. Its ω is held.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import special

from ..data import Panel, Schema
from ..data.panel.event import Event, Fates
from ..kernels.model.arrays import Chunks, Group, Model
from ..kernels.model.hazard import Hazard
from ..kernels.model.state import Effects
from .elementwise import hermite_nodes, normal_nodes
from .host import as_field, zeros
from .padding import resize

#: The sd of ε. One event a subject cannot tell it, and the sampler needs it above zero.
FRAILTY_SD = 0.1
#: The prior sd of the log baseline's step from piece to piece, as a share of a fixed effect's.
STEP_SCALE = 0.3
N_START_STEPS = 20
#: A grid over the causes' random effects has about so many nodes, and from 4 to 24 along each.
N_NODES, LEAST_NODES, MOST_NODES = 256, 4, 24


def steps(event: Event) -> Float[np.ndarray, "pieces steps"]:
    """s(t) in each piece. Its columns average zero, and make the log baseline a random walk."""
    count = len(event.knots) - 1
    after = np.tri(count, count - 1, -1)
    return STEP_SCALE * (after - after.mean(0))


def trend(event: Event) -> Float[np.ndarray, "q pieces"]:
    """z(t) in each piece: 1 and, if there are several, the standardised time of its middle.

    A hazard that follows a feature's current value depends on its slope more as time goes on.
    """
    middles = np.convolve(event.knots, [0.5, 0.5], "valid")
    if len(middles) == 1:
        return np.ones((1, 1))
    return np.stack([np.ones(len(middles)), (middles - middles.mean()) / middles.std()])


def _counts(event: Event, fates: Fates) -> tuple[Float[np.ndarray, "pieces causes N"], ...]:
    """The events, and those that are expected at the causes' overall rates."""
    exposure = np.nan_to_num(event.exposure(fates.entry, fates.end))
    expected = exposure.T[:, None] * np.array(event.rates)[:, None]
    events, who = np.zeros_like(expected), np.flatnonzero(fates.cause)
    events[event.piece(fates.end[who]), fates.cause[who] - 1, who] = 1
    return events, expected


def _mask(schema: Schema, event: Event) -> Float[np.ndarray, " p"]:
    return np.array([term.name in event.terms for term in schema.baseline], float)


def with_event(model: Model, panel: Panel) -> Model:
    """The model with the panel's event as its last group, if it has one."""
    if (event := panel.schema.event) is None or panel.fates is None:
        return model
    n, design, count = len(model.present), steps(event), len(event.causes)
    value, size = (resize(each, n) for each in _counts(event, panel.fates))
    varying = np.broadcast_to(design.T[..., None, None], (*design.T.shape, 1, n)).copy()
    basis, at_risk = trend(event)[..., None, None] * np.ones(n), (size + value > 0).any(1)
    arrays: list[Any] = [value, size, at_risk[:, None], basis, varying, None]
    used = np.tile(_mask(panel.schema, event), (count, 1))
    masks = np.eye(len(basis))[0, :, None, None] * used, np.ones((len(varying), count))
    group = Group(Chunks(*arrays), as_field(masks[0]), as_field(masks[1]), Hazard(), held=True)
    return model._replace(groups=(*model.groups, group))


def without_event(model: Model) -> Model:
    """The model of the measurements alone."""
    return model._replace(groups=tuple(g for g in model.groups if not isinstance(g.family, Hazard)))


def first_effects(panel: Panel, factors: Float[np.ndarray, "N d"]) -> tuple[Effects, ...]:
    """The event's start, if there is one: proportional hazards on these factors, by Newton."""
    if (event := panel.schema.event) is None or panel.fates is None:
        return ()
    by_piece, (events, expected) = steps(event), _counts(event, panel.fates)
    design = np.c_[np.ones(len(factors)), panel.baseline * _mask(panel.schema, event), factors]
    u, found = design.shape[1], []
    for seen, size in zip(events.swapaxes(0, 1), expected.swapaxes(0, 1), strict=True):
        line = np.zeros(u + by_piece.shape[1])
        for _ in range(N_START_STEPS):
            mean = size * np.exp((by_piece @ line[u:])[:, None] + design @ line[:u])
            score = np.r_[(seen - mean).sum(0) @ design, (seen - mean).sum(1) @ by_piece] - line
            own, cross = (design.T * mean.sum(0)) @ design, by_piece.T @ mean @ design
            information = np.block([[own, cross.T], [cross, (by_piece.T * mean.sum(1)) @ by_piece]])
            change = np.linalg.solve(information + np.eye(len(line)), score)
            line += change / max(np.abs(design @ change[:u]).max(), 1)
        found.append(line)
    coefficients, varying = np.split(np.array(found), [u], axis=1)
    q = len(trend(event))
    coefficients = np.pad(coefficients[None], ((0, q - 1), (0, 0), (0, 0)))
    variance = np.full((q, len(found)), FRAILTY_SD**2)
    arrays = coefficients @ design.T, coefficients, varying.T, variance
    return (Effects._make((*arrays, zeros(0, len(found)))),)


def log_baseline(
    event: Event, drawn: Float[np.ndarray, "*s steps C"]
) -> Float[np.ndarray, "*s C pieces"]:
    """The log of each cause's hazard in each piece where γ·x and the random effects are 0."""
    return np.log(event.rates)[:, None] + (steps(event) @ drawn).swapaxes(-1, -2)


def _frailty(event: Event) -> Float[np.ndarray, " pieces"]:
    """The mean of exp(z·ε)."""
    return np.exp(FRAILTY_SD**2 * (trend(event) ** 2).sum(0) / 2)


def _nodes(size: int) -> tuple[Float[np.ndarray, "size nodes"], Float[np.ndarray, " nodes"]]:
    """A rule for a standard normal vector: a grid, unless that would be too coarse."""
    if (each := min(round(N_NODES ** (1 / size)), MOST_NODES)) < LEAST_NODES:
        return normal_nodes(size)
    nodes, weights = (np.array([*product(x, repeat=size)]) for x in hermite_nodes(each))
    return nodes.T, weights.prod(1)


class Hazards(NamedTuple):
    """Each cause's hazard in each snapshot, for the snapshot's own factors.

    Times are those of the measurements. Before the first knot nobody is at risk, and beyond the
    last the last piece's hazard goes on.
    """

    event: Event
    #: In each piece, for a unit of time, and averaged over the frailty.
    baseline: Float[np.ndarray, "S C pieces"]
    covariate_effects: Float[np.ndarray, "S C p"]
    #: Of each term of ``trend``. The first are their mean over the pieces.
    loadings: Float[np.ndarray, "S C q d"]

    @classmethod
    def of(cls, snapshots: xr.Dataset, schema: Schema) -> "Hazards":
        """From a joint fit's snapshots, or from those that a ``Predictor`` holds."""
        assert schema.event is not None
        coefficients, first = snapshots["hazard_coefficients"].to_numpy(), 1 + len(schema.baseline)
        level = snapshots["hazard_baseline"].to_numpy() + coefficients[..., 0] @ trend(schema.event)
        baseline = np.exp(level) * _frailty(schema.event)
        return cls(
            schema.event, baseline, coefficients[:, :, 0, 1:first], coefficients[..., first:]
        )

    def rates(
        self,
        snapshot: int,
        factors: Float[np.ndarray, "*n d"],
        covariates: Float[np.ndarray, "*#n p"],
    ) -> Float[np.ndarray, "*n C pieces"]:
        """Each cause's hazard in each piece. The covariates are rows of a panel's ``baseline``."""
        by_piece = self.loadings[snapshot].transpose(2, 0, 1) @ trend(self.event)
        linear = np.tensordot(factors, by_piece, 1)
        linear = linear + (covariates @ self.covariate_effects[snapshot].T)[..., None]
        return np.exp(linear) * self.baseline[snapshot]

    def cumulative(
        self,
        snapshot: int,
        factors: Float[np.ndarray, "*n d"],
        covariates: Float[np.ndarray, "*#n p"],
        times: Float[np.ndarray, " T"],
    ) -> Float[np.ndarray, "*n C T"]:
        """Each cause's cumulative hazard."""
        exposure = self.event.exposure(-np.inf, np.ravel(times))
        return np.tensordot(self.rates(snapshot, factors, covariates), exposure.T, 1)

    def log_likelihood(
        self,
        snapshot: int,
        mean: Float[np.ndarray, "*k N d"],
        covariance: Float[np.ndarray, "*k N d d"],
        covariates: Float[np.ndarray, "N p"],
        fates: Fates,
    ) -> Float[np.ndarray, "*k N"]:
        """The log density of each subject's follow-up, with normal factors integrated out."""
        count, q, d = self.loadings[snapshot].shape
        rows, (nodes, weights) = self.loadings[snapshot].reshape(-1, d), _nodes(count * q)
        root = np.linalg.cholesky(rows @ covariance @ rows.T + FRAILTY_SD**2 * np.eye(len(rows)))
        offsets = (root @ nodes).reshape(*mean.shape[:-1], count, q, -1)
        central = self.rates(snapshot, mean, covariates) / _frailty(self.event)
        had, basis = fates.cause[:, None] == np.arange(1, count + 1), trend(self.event)
        at_risk = np.nan_to_num(self.event.exposure(fates.entry, fates.end)).T[..., None, None]
        terms = np.zeros((*mean.shape[:-1], len(weights)))
        for piece, z in enumerate(basis.T):
            linear = np.log(central[..., piece, None]) + z @ offsets
            ended = had & (self.event.piece(fates.end) == piece)[:, None]
            terms += (ended[..., None] * linear - at_risk[piece] * np.exp(linear)).sum(-2)
        return special.logsumexp(terms, -1, weights)

    def incidence(
        self,
        snapshot: int,
        factors: Float[np.ndarray, "*n d"],
        covariates: Float[np.ndarray, "*#n p"],
        times: Float[np.ndarray, " T"],
        since: float = -np.inf,
    ) -> Float[np.ndarray, "*n C T"]:
        """The chance of each cause by each time, for those who have had no event by ``since``."""
        since = max(since, self.event.knots[0])
        times = np.maximum(np.ravel(times), since)
        grid = np.unique(np.clip([since, *self.event.knots, *times], since, times.max()))
        # Between two times of the grid every hazard is constant, so the causes share by them.
        parts = np.diff(self.cumulative(snapshot, factors, covariates, grid), prepend=0)
        parts[..., 0] = 0
        total = parts.sum(-2, keepdims=True)
        ended = np.exp(total - total.cumsum(-1)) * -np.expm1(-total)
        shares = np.divide(parts, total, out=np.zeros_like(parts), where=total > 0)
        return (ended * shares).cumsum(-1)[..., np.searchsorted(grid, times)]
