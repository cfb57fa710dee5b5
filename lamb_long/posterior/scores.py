"""One place for each subject, from factors that have another orientation in every snapshot."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

N_ALIGNMENT_ROUNDS = 10


def aligned_factors(
    snapshots: xr.Dataset,
) -> tuple[Float[np.ndarray, "N d"], Float[np.ndarray, "effects d"]]:
    """The posterior means of the scores and the loadings, once every draw is turned alike.

    The likelihood sees only their product, so a draw may be shifted, stretched or rotated. Each
    is standardised to uncorrelated scores of mean 0 and variance 1, then rotated towards the
    others (generalised Procrustes analysis). The axes are the mean loadings' principal axes.
    """
    factors = snapshots["factors"].to_numpy()
    count, n, d = factors.shape
    roots = np.array([np.linalg.cholesky(np.cov(f.T, ddof=0).reshape(d, d)) for f in factors])
    loadings = snapshots["coefficients"].to_numpy()[..., -d:] @ roots
    mean = loadings[-1]
    for _ in range(N_ALIGNMENT_ROUNDS):
        left, _, right = np.linalg.svd(loadings.swapaxes(1, 2) @ mean)
        turns = left @ right
        mean = (loadings @ turns).mean(0)
    axes = np.linalg.svd(mean, full_matrices=False)[2].T
    mean = mean @ axes
    signs = np.where(mean[np.abs(mean).argmax(0), np.arange(d)] < 0, -1, 1)
    scores = np.zeros((n, d))
    for draw, root, turn in zip(factors, roots, turns, strict=True):
        scores += (draw - draw.mean(0, dtype=float)) @ np.linalg.solve(root.T, turn)
    return scores @ axes * signs / count, mean * signs


class Space:
    """Where distances are those between the shared parts of standardised random effects."""

    def __init__(self, snapshots: xr.Dataset) -> None:
        self._snapshots = snapshots
        self._coefficients = snapshots["coefficients"].to_numpy()
        self.scores, self.loadings = aligned_factors(snapshots)
        own = snapshots["effect_variance"].to_numpy().mean(0)
        self._sds = np.sqrt((self.loadings**2).sum(1) + own)[:, None]
        self._axes, self._triangle = np.linalg.qr(self.loadings / self._sds)

    @cached_property
    def points(self) -> Float[np.ndarray, "N d"]:
        """The subjects' posterior means."""
        return self.scores @ self._triangle.T

    def _loadings_in(self, snapshot: int) -> Float[np.ndarray, "effects d"]:
        return self._coefficients[snapshot, :, -self.scores.shape[1] :]

    def place(self, snapshot: int, factors: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Where one snapshot's factors lie, about their mean."""
        return (factors - factors.mean(0)) @ (
            (self._loadings_in(snapshot) / self._sds).T @ self._axes
        )

    def draws(
        self, subjects: Int[np.ndarray, " n"], count: int
    ) -> Iterable[Float[np.ndarray, "n d"]]:
        """Some subjects' places in so many evenly spaced snapshots, which may repeat."""
        factors = self._snapshots["factors"].to_numpy()
        for s in np.linspace(0, len(factors) - 1, count).astype(int):
            yield self.place(s, factors[s, subjects].astype(float))

    def unclustered(self, subjects: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n d"]:
        """The posterior means that one normal population would give these subjects.

        A mixture draws each subject towards its component, which digs valleys between them. By
        Stein's identity, the mean of that pull over the draws is the likelihood's pull the other
        way, so it can be exchanged for the pull of a single normal.
        """
        names = ("factors", "labels", "means", "precisions", "effect_variance")
        arrays = zip(*(self._snapshots[name].to_numpy() for name in names), strict=True)
        total = np.zeros((len(subjects), self.scores.shape[1]))
        for s, (factors, labels, means, precisions, variances) in enumerate(arrays):
            own, slots, loadings = (
                factors[subjects].astype(float),
                labels[subjects],
                self._loadings_in(s),
            )
            single = np.linalg.pinv(np.atleast_2d(np.cov(own.T)), hermitian=True)
            pull = np.einsum("nde,ne->nd", precisions[slots], own - means[slots])
            pull -= (own - own.mean(0)) @ single
            information = (loadings / variances[:, None]).T @ loadings
            total += self.place(s, own + pull @ np.linalg.pinv(information + single))
        return total / self._snapshots.sizes["snapshot"]
