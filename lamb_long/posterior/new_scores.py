"""New subjects' factor scores, on the axes of the fitted subjects'."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import orthogonal_procrustes

from ..data import Panel
from .clustering import Clustering
from .prediction import Predictor, used_snapshots


def new_scores(clustering: Clustering, panel: Panel) -> Float[np.ndarray, "N d"]:
    """Posterior means, once each snapshot is standardised and turned to the reported loadings."""
    predictor, posterior = Predictor.of(clustering), clustering.posterior
    used, d = (
        posterior.draws.snapshots.isel(snapshot=used_snapshots(posterior)),
        posterior.n_factors,
    )
    factors, maps = used["factors"].to_numpy().astype(float), []
    for draw, coefficients in zip(factors, used["coefficients"].to_numpy(), strict=True):
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draw.T, ddof=0)))
        turn, _ = orthogonal_procrustes(coefficients[:, -d:] @ root, posterior.gaps.space.loadings)
        maps.append(np.linalg.solve(root.T, turn))
    parts = (
        np.einsum("shn,shnd->snd", some.weights, some.factor_mean) - factors.mean(1, keepdims=True)
        for some in predictor.posteriors(panel)
    )
    return np.concatenate([(part @ np.array(maps)).mean(0) for part in parts])
