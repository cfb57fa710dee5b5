"""Where subjects lie within their classes, and how well those places settle the classes."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

#: Doubt that adds up to less than this share of one subject says nothing of the pull.
LEAST_DOUBT = 0.01
#: As in the default prior, a class's covariance is worth this many subjects before any is seen.
PRIOR_SUBJECTS = 10
ENTRIES_AT_ONCE = 2_000_000


def remove_pull(
    assignments: Iterable[Float[np.ndarray, "N K"]], places: Iterable[Float[np.ndarray, "N d"]]
) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "K d"]]:
    """Subjects' mean places without the pull of their classes, and that pull.

    A draw that puts a subject in another class also moves it towards that class. The pull is the
    regression of the place on the class, within subjects and across draws.
    """
    count, totals, products = 0, np.zeros((1, 1)), np.zeros((1, 1))
    for classes, place in zip(assignments, places, strict=True):
        both = np.c_[classes, place]
        count, totals, products = count + 1, totals + both, products + classes.T @ both
    k, means = len(products), totals / count
    within = products / count - means[:, :k].T @ means
    pull = np.linalg.solve(within[:, :k] + LEAST_DOUBT * np.eye(k), within[:, k:])
    return means[:, k:] - means[:, :k] @ pull, pull


def separating(
    chances: Float[np.ndarray, "n K"], scores: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "d r"]:
    """The directions in which the classes' mean scores differ, uncorrelated and of variance 1.

    There are fewer than classes. The other directions are uncorrelated with these and with the
    probabilities, so a regression on those loses nothing by leaving them out.
    """
    left, sizes, right = np.linalg.svd(scores - scores.mean(0), full_matrices=False)
    real = sizes > 1e-6 * sizes.max(initial=0) + 1e-12
    axes, strengths, _ = np.linalg.svd(left[:, real].T @ chances[:, 1:], full_matrices=False)
    return right[real].T / sizes[real] @ axes[:, strengths > 1e-9] * np.sqrt(len(scores))


def mixture_covariance(
    chances: Float[np.ndarray, "N K"], scores: Float[np.ndarray, "N d"]
) -> Float[np.ndarray, "(K+d)*K (K+d)*K"]:
    """The covariance of [P U]'Z that comes of estimating the classes' shares, means and spreads.

    The classes are taken as normal along the separating directions. The information is the sum of
    squares of the subjects' expected scores, which allows for their unknown classes.
    """
    (n, k), basis = chances.shape, np.c_[chances, scores]
    places = scores @ separating(chances, scores)
    r, sizes = places.shape[1], np.maximum(chances.sum(0), 1e-12)
    centres, pairs = chances.T @ places / sizes[:, None], np.triu_indices(r)
    whiten = []
    for weights, size, centre in zip(chances.T, sizes, centres, strict=True):
        spread = ((places - centre).T * weights) @ (places - centre) / size
        whiten.append(np.linalg.inv(np.linalg.cholesky(spread + 1e-9 * np.eye(r))).T)
    prior = np.tile(np.r_[np.ones(1 + r), np.full(len(pairs[0]), PRIOR_SUBJECTS)], k)
    information, slopes = np.diag(prior), np.zeros((basis.shape[1], k, len(prior)))
    for rows in np.array_split(np.arange(n), n * len(prior) // ENTRIES_AT_ONCE + 1):
        own, p = (places[rows] - centres[:, None]) @ np.array(whiten), chances[rows]
        squares = own[..., pairs[0]] * own[..., pairs[1]] - np.eye(r)[pairs]
        parts = p.T[..., None] * np.concatenate([np.ones((k, len(rows), 1)), own, squares], -1)
        expected, width = np.hstack(list(parts)), parts.shape[2]
        for j, part in enumerate(parts):
            slopes[:, j] -= (basis[rows].T * p[:, j]) @ expected
            slopes[:, j, j * width : (j + 1) * width] += basis[rows].T @ part
        expected[:, ::width] -= sizes / n
        information += expected.T @ expected
    slopes = slopes.reshape(-1, len(prior))
    return slopes @ np.linalg.solve(information, slopes.T)
