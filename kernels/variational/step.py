"""One step: gather a minibatch's sums, shard by shard, and move the approximation along them.

The coefficients and the mixture take natural-gradient steps (Hoffman and colleagues 2013). The
scales take Newton steps, with the products of the subjects' gradients for their information. The
random effects are integrated out of all three, so weakly measured ones slow none of them.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ..mcmc.coefficients import as_rows, as_vectors, displace, in_prior_sds
from ..mcmc.reparametrise import shift_conditional, undo_shift
from ..model.arrays import Group, Model, fixed_prior_sd, in_single_precision, reciprocal
from ..model.priors import Hyperparameters, Scalar
from ..model.state import Mixture, stack_rows
from ..numerics.lapack import whitener
from ..numerics.linalg import apply, barrier, cell_diagonal, cell_gram, cell_whitener, matvec
from ..numerics.target import for_cpu
from .local import expect
from .mixture import Components, components_of, mixture_bound, next_concentration
from .shrinkage import shrink
from .state import Approximation, Belief, CellBeliefs, GroupSums, Subjects, Sums

#: A component with fewer expected members than this is emptied.
LEAST_COUNT = 0.5
#: The longest steps: in a scale; in a predictor that is not continuous; in a factor's log scale.
LONGEST_SCALE_STEP, LONGEST_PREDICTOR_STEP, LONGEST_STRETCH = 0.5, 0.5, 0.2
#: The products of gradients only estimate the information, so the scales go part of the way.
SCALE_GAIN = 0.7


class GlobalUpdate(NamedTuple):
    """The next approximation; the bound of the last; and what draws from that one need."""

    approximation: Approximation
    bound: Scalar
    components: Components
    scale_precisions: tuple[Float[Array, "q+P q+P R"], ...]
    shift_root: Float[Array, "kd kd"]  # W, where W'W is the covariance of ``shift_conditional``


def local_step(
    shards: Model,
    cells: CellBeliefs,
    hyper: Hyperparameters,
    approximation: Approximation,
    rounds: Int[Array, ""],
    *,
    mesh: Mesh | None,
) -> tuple[Sums, CellBeliefs, Subjects]:
    """``expect`` along the first axis of the shards and their cells, which a mesh divides up."""

    def on_device(
        shards: Model, cells: CellBeliefs, approximation: Approximation, *known: Any
    ) -> tuple[Sums, CellBeliefs, Subjects]:
        def one(pair: tuple[Model, CellBeliefs]) -> tuple[Sums, CellBeliefs, Subjects]:
            return expect(in_single_precision(pair[0]), pair[1], approximation, *known)

        # One shard at a time stays in a CPU's cache.
        sums, *rest = (partial(jax.lax.map, one) if for_cpu() else jax.vmap(one))((shards, cells))
        sums = jax.tree.map(lambda each: each.sum(0), sums)
        return jax.lax.psum(sums, mesh.axis_names) if mesh else sums, *rest

    if mesh:
        split, whole = PartitionSpec(*mesh.axis_names), PartitionSpec()
        specs: Any = {
            "in_specs": (split, split, whole, whole, whole),
            "out_specs": (whole, split, split),
        }
        on_device = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
    return on_device(shards, cells, approximation, components_of(hyper, approximation), rounds)


def _blend(old: Array, new: Array, gain: Scalar) -> Array:
    return old + gain * (new - old)


def _move_coefficients(
    group: Group,
    belief: Belief,
    sums: GroupSums,
    sd: Float[Array, "n R"],
    average: Float[Array, "u u"],
    gain: Scalar,
) -> tuple[Belief, Scalar]:
    """The new mean and covariance, and the entropy. ``average`` is that of uu' over subjects."""
    effects, information = belief.effects, _blend(belief.information, sums.information, gain)
    white = cell_whitener(in_prior_sds(information, sd))
    covariance = barrier(cell_gram(white) * sd[:, None] * sd)
    mean = as_vectors(effects.coefficients, effects.varying_effects)
    step = gain * barrier(matvec(covariance, barrier(sums.gradient - mean * reciprocal(sd) ** 2)))
    if not group.family.continuous:
        rows = as_rows(effects, step)
        squares = ((rows @ average) * rows).sum((0, 2)) + (step[rows[:, 0].size :] ** 2).sum(0)
        step /= jnp.maximum(jnp.sqrt(squares) / LONGEST_PREDICTOR_STEP, 1)
    spread = jnp.where(sd > 0, cell_diagonal(white) * sd * math.sqrt(2 * math.pi * math.e), 1)
    moved = Belief(displace(effects, step), covariance, information, belief.scale_information)
    return moved, jnp.log(spread).sum()


def _move_scales(
    group: Group, belief: Belief, sums: GroupSums, hyper: Hyperparameters, n: Scalar, gain: Scalar
) -> tuple[Belief, Scalar, Float[Array, "q+P q+P R"]]:
    """The new ω and family parameters; the log prior density of the old ones; their precision."""
    effects, q = belief.effects, len(belief.effects.effect_variance)

    def log_prior(scales: Array) -> Scalar:
        shape, rate = hyper.effect_precision
        own = group.family.log_prior(scales[q:], hyper).sum()
        return own - (shape * scales[:q] + rate * jnp.exp(-scales[:q])).sum()

    scales = jnp.concatenate([jnp.log(effects.effect_variance), effects.parameters])
    (prior, slope), (_, bend) = jax.jvp(
        jax.value_and_grad(log_prior), (scales,), (jnp.ones_like(scales),)
    )
    identity, gradient = np.eye(len(scales))[..., None], sums.scale_gradient
    products = sums.scale_products - gradient[:, None] * gradient / n
    # Few subjects leave the products nearly singular, and light tails make them too small.
    diagonal = cell_diagonal(products)
    least = jnp.pad(sums.variance_information, ((0, len(scales) - q), (0, 0)))
    products += identity * (jnp.maximum(least - diagonal, 0) + diagonal * 2 * len(scales) / n)
    information = _blend(belief.scale_information, products, gain)
    precision = information + identity * (1 - bend)
    step = matvec(cell_gram(cell_whitener(precision)), gradient + slope)
    scales += gain * jnp.clip(SCALE_GAIN * step, -LONGEST_SCALE_STEP, LONGEST_SCALE_STEP)
    effects = effects._replace(effect_variance=jnp.exp(scales[:q]), parameters=scales[q:])
    return belief._replace(effects=effects, scale_information=information), prior, precision


def _follow_ridges(
    model: Model, at: Approximation, sums: Sums, gain: Scalar
) -> tuple[Approximation, Float[Array, "kd kd"]]:
    """Shift and scale the factors, as ``reparametrise`` does, towards the bound's highest point."""
    hyper, parts, d = model.hyper, components_of(model.hyper, at), len(at.shrinkage_rate)
    k, sds = at.moments.shape[1] - d, [fixed_prior_sd(group, hyper) for group in model.groups]
    # With the random effects integrated out, ε has the variance 1/J and the sum g/J.
    seen = stack_rows(as_rows(b.effects, cell_diagonal(b.information))[..., 0] for b in at.beliefs)
    variance = parts.counts.sum() / jnp.maximum(seen, 1e-9)
    pairs = zip(at.beliefs, sums.groups, strict=True)
    leaked = variance[:, None] * stack_rows(
        as_rows(b.effects, s.gradient)[..., :k] for b, s in pairs
    )
    rows = stack_rows(belief.effects.coefficients for belief in at.beliefs)
    mixture = Mixture(parts.heights, parts.means, parts.precisions, parts.heights)
    known = at.moments[:, :k], rows, stack_rows(sds), variance, leaked
    precision, gradient = shift_conditional(hyper, mixture, *known)
    root = whitener(precision)
    shift = gain * apply(root.T, apply(root, gradient)).reshape(k, d)

    used, (shape, rate) = parts.counts > 0, hyper.shrinkage_rate
    diagonal = (used[:, None] * jnp.diagonal(parts.precisions, axis1=1, axis2=2)).sum(0)
    wanted = used.sum() * hyper.cluster_df + rate * at.shrinkage_rate
    stretch = jnp.log((hyper.cluster_scale * diagonal + shape) / wanted) / 2
    stretch = gain * hyper.learn_rate * jnp.clip(stretch, -LONGEST_STRETCH, LONGEST_STRETCH)
    units = jnp.concatenate([jnp.ones(k), jnp.exp(stretch)])
    change = units[:, None] * jnp.eye(k + d).at[k:, :k].set(shift.T)

    def rescaled(belief: Belief, sd: Array) -> Belief:
        effects = undo_shift(belief.effects, sd, shift)
        each = jnp.concatenate([jnp.tile(units, len(sd)), jnp.ones(len(effects.varying_effects))])
        both = jnp.outer(each, each)[..., None]
        effects = effects._replace(coefficients=effects.coefficients / units)
        return Belief(effects, belief.covariance / both, belief.information * both, belief[3])

    moved = Approximation(
        tuple(map(rescaled, at.beliefs, sds)),
        change @ at.moments @ change.T,
        at.concentration,
        at.shrinkage_rate * units[k:],
        at.entropy - len(rows) * stretch.sum(),
    )
    return moved, root


def update(model: Model, old: Approximation, sums: Sums, n: Scalar, gain: Scalar) -> GlobalUpdate:
    """Go the share ``gain`` of the way to the best approximation for n subjects like these.

    The model's groups need no data.
    """
    hyper, d, seen = model.hyper, len(old.shrinkage_rate), sums.moments[:, 0, 0].sum()
    sums = jax.tree.map(lambda each: each * (n / seen), sums)
    moments = _blend(old.moments, sums.moments, gain)
    moments = jnp.where(moments[:, :1, :1] < LEAST_COUNT, 0, moments)
    squares = [
        as_vectors(b.effects.coefficients, b.effects.varying_effects) ** 2
        + cell_diagonal(b.covariance)
        for b in old.beliefs
    ]
    by_row = [as_rows(b.effects, s)[..., -d:] for b, s in zip(old.beliefs, squares, strict=True)]
    shrinkage = shrink(stack_rows(by_row), old.shrinkage_rate, hyper)
    bound = sums.evidence + mixture_bound(hyper, old, n) + shrinkage.bound + old.entropy
    edges = np.cumsum([rows[..., 0].size for rows in by_row])[:-1]

    beliefs, precisions, entropy = [], [], jnp.zeros(())
    for k, loading_sd in enumerate(jnp.split(shrinkage.sd, edges)):
        group, belief, own = model.groups[k], old.beliefs[k], sums.groups[k]
        fixed, varying = fixed_prior_sd(group, hyper), hyper.fixed_effect_sd * group.varying_mask
        normal = as_vectors(jnp.dstack([fixed, 0 * by_row[k]]), varying)
        density = squares[k] * reciprocal(normal) ** 2 + jnp.log(2 * jnp.pi * normal**2)
        # The subjects' evidence has all the price of doubt but that of the time-varying effects.
        is_main = np.arange(len(normal)) < len(normal) - len(varying)
        unpaid = own.information * belief.covariance * ~np.outer(is_main, is_main)[..., None]
        sd = as_vectors(jnp.dstack([fixed, loading_sd.reshape(by_row[k].shape)]), varying)
        belief, spread = _move_coefficients(
            group, belief, own, barrier(sd), moments.sum(0) / n, gain
        )
        belief, prior, precision = _move_scales(group, belief, own, hyper, n, gain)
        bound += prior - (jnp.where(normal > 0, density, 0).sum() + unpaid.sum()) / 2
        entropy += spread
        beliefs.append(belief)
        precisions.append(precision)

    concentration = next_concentration(hyper, moments[:, 0, 0], old.concentration)
    new = Approximation(tuple(beliefs), moments, concentration, shrinkage.rate, entropy)
    new, root = _follow_ridges(model, new, sums, gain)
    return GlobalUpdate(new, bound, components_of(hyper, old), tuple(precisions), root)
