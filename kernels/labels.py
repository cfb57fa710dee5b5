"""Labels and factors given the random effects.

The random effects give a subject's factors η the log likelihood t·η - η·Pη/2, where

    linear       t = Λ'Ω⁻¹(β - m - γx)
    information  P = Λ'Ω⁻¹Λ

P is shared, so there is one factorisation a component. For weight π, mean μ and precision Δ⁻¹:

    covariance   V = (P + Δ⁻¹)⁻¹ = W'W, with W ``white``
    pulls        Δ⁻¹μ
    centres      c = VΔ⁻¹μ
    constant     (log |Δ⁻¹| + Δ⁻¹μ·(c - μ)) / 2
    logits       log π + constant + log |W| + t·c + t·Vt/2

Given its label, η ~ N(c + Vt, V).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .cells import Position
from .distributions import categorical, normal, uniform
from .linalg import apply, flat_outer, log_diagonal, store, whitener
from .priors import Hyperparameters
from .state import Effects, Mixture, loadings, stack_rows
from .subjects import project

#: No slot is set apart if all weights are this many nats less suitable than the best possible.
NO_SLOT = 10.0


def shared_information(effects: Sequence[Effects], d: int) -> Float[Array, "d d"]:
    """P."""
    rows = stack_rows(loadings(each, d) for each in effects)
    return (rows / stack_rows(each.effect_variance for each in effects)[:, None]).T @ rows


def factor_likelihood(
    positions: Sequence[Position], factors: Float[Array, "N d"]
) -> tuple[Float[Array, "N d"], Float[Array, "d d"]]:
    """t and P. With ε the deviations, t = Pη + Λ'Ω⁻¹ε."""
    d = factors.shape[1]
    information = shared_information([at.effects for at in positions], d)
    rest = (
        project(at, at.deviation / at.effects.effect_variance[..., None], d) for at in positions
    )
    return factors @ information + sum(rest), information


def _choose_slot(key: PRNGKeyArray, log_weights: Float[Array, " H"], n: int) -> Int[Array, ""]:
    """A slot whose weight suits one member in n, or H for none. The labels have no say."""
    log_sizes = log_weights + jnp.log(n)
    return categorical(key, jnp.append(log_sizes - jnp.exp(log_sizes), -NO_SLOT))


def draw_labels_and_factors(
    key: PRNGKeyArray,
    linear: Float[Array, "N d"],
    information: Float[Array, "d d"],
    labels: Int[Array, " N"],
    mixture: Mixture,
    hyper: Hyperparameters,
) -> tuple[Int[Array, " N"], Float[Array, "N d"], Mixture]:
    """Draw each label with the factors integrated out, then the factors given the label.

    A mean from the wide base measure seldom lands near a subject, and a lone subject seldom
    leaves a mean that follows it. So one light slot is set apart. With one member or none, it has
    its mean integrated out too, and takes any one subject or nobody. With more, it keeps them:
    only so can no draw cross between the two cases.
    """
    slot_key, lone_key, label_key, noise_key = store(jax.random.split(key, 4))
    (n, d), strength = linear.shape, hyper.cluster_mean_precision
    slot = store(_choose_slot(slot_key, mixture.log_weights, n))
    apart, members = jnp.arange(len(mixture.means)) == slot, labels == slot
    free = store(apart & (members.sum() <= 1))
    widening = jnp.where(free, strength / (1 + strength), 1)
    means = jnp.where(free[:, None], hyper.cluster_mean, mixture.means)
    precisions = mixture.precisions * widening[:, None, None]
    log_determinants = mixture.log_determinants + d * jnp.log(widening)

    white = whitener(information + precisions)
    covariance = white.mT @ white
    pulls = apply(precisions, means)
    centres = apply(covariance, pulls)
    constant = (log_determinants + (pulls * (centres - means)).sum(-1)) / 2
    by_subject = jnp.concatenate([flat_outer(linear) / 2, linear], axis=1)
    by_cluster = jnp.concatenate([covariance.reshape(len(white), -1), centres], axis=1)
    logits = by_subject @ by_cluster.T + mixture.log_weights + constant + log_diagonal(white)
    elsewhere = jnp.where(apart, -jnp.inf, logits)
    log_odds = jnp.append(logits[:, slot] - jax.nn.logsumexp(elsewhere, axis=1), 0)
    chosen = jnp.argmax(store(log_odds - jnp.log(-jnp.log(uniform(lone_key, (n + 1,))))))
    members = jnp.where(free.any(), jnp.arange(n) == chosen, members)
    labels = store(jnp.where(members, slot, categorical(label_key, elsewhere)))

    noise = normal(noise_key, (n + 1, d))
    factors = centres[labels] + apply(white.mT[labels], apply(white[labels], linear) + noise[:n])
    total = strength + members.sum()
    mean = (strength * hyper.cluster_mean + members @ factors) / total
    mean += noise[n] @ whitener(total * mixture.precisions[slot])
    return labels, factors, mixture._replace(means=jnp.where(free[:, None], mean, mixture.means))
