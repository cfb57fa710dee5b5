"""R-hat, effective sample size and Geweke's z, for thousands of quantities at once.

The first two are those of Vehtari and colleagues (2021), and equal ArviZ's. It takes a second to
import and goes through the quantities one by one, which was much of a small or a wide fit's time.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, special

Chains = Float[np.ndarray, "quantity chain draw"]


def _power(series: Float[np.ndarray, "*rest n"]) -> Float[np.ndarray, "*rest n+1"]:
    spectrum = fft.rfft(series - series.mean(-1, keepdims=True), 2 * series.shape[-1])
    return spectrum.real**2 + spectrum.imag**2


def _autocovariance(power: Float[np.ndarray, "*rest n+1"]) -> Float[np.ndarray, "*rest n"]:
    n = power.shape[-1] - 1
    return fft.irfft(power)[..., :n] / n


def _normal_scores(
    ordered: Float[np.ndarray, " all"], places: Int[np.ndarray, " all"], shape: tuple[int, ...]
) -> Chains:
    """Those of values that are sorted within each quantity, and came from these flat places."""
    size = shape[1] * shape[2]
    by_rank = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    sorted_scores, scores = np.tile(by_rank[::2], shape[0]), np.empty(len(ordered))
    tied = ordered[1:] == ordered[:-1]
    tied[size - 1 :: size] = False
    first, last = np.flatnonzero(np.diff(tied, prepend=False, append=False)).reshape(-1, 2).T
    in_run = np.r_[tied, False] | np.r_[False, tied]
    sorted_scores[in_run] = np.repeat(by_rank[first % size + last % size], last - first + 1)
    scores[places] = sorted_scores
    return scores.reshape(shape)


def _bulk_and_folded(chains: Chains) -> tuple[Chains, Chains]:
    """The normal scores of the draws, and of their distances from the median."""
    values, size = chains.reshape(len(chains), -1), chains[0].size
    starts = np.arange(0, chains.size, size)[:, None]
    places = (values.argsort() + starts).ravel()
    ordered = values.take(places).reshape(values.shape)
    far = np.abs(ordered - ordered[:, size // 2 - 1 : size // 2 + 1].mean(1, keepdims=True))
    outwards = (far.argsort(kind="stable") + starts).ravel()  # It has only two runs to merge.
    return (
        _normal_scores(ordered.ravel(), places, chains.shape),
        _normal_scores(far.take(outwards), places[outwards], chains.shape),
    )


def _r_hat(chains: Chains) -> Float[np.ndarray, " quantity"]:
    between = chains.mean(-1).var(-1, ddof=1)
    return np.sqrt(between / chains.var(-1, ddof=1).mean(-1) + 1 - 1 / chains.shape[-1])


def _ess(chains: Chains) -> Float[np.ndarray, " quantity"]:
    """Pairs of autocorrelations are summed while they stay positive, and never let rise."""
    count, n_chains, n = chains.shape
    covariance = _autocovariance(_power(chains).mean(1))
    total = covariance[:, :1] + chains.mean(-1).var(-1, ddof=1, keepdims=True)
    correlation = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / total
    correlation[:, 0], n_pairs = 1, (n - 1) // 2
    pairs = correlation[:, : 2 * n_pairs].reshape(count, n_pairs, 2).sum(-1)
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, 1)
    row, end = np.arange(count), counted.sum(1)
    last = np.where(
        pairs[row, end] < 0, correlation[row, 2 * end].clip(0), correlation[row, 2 * end]
    )
    time = 2 * (np.minimum.accumulate(pairs[:, :-1], 1) * counted).sum(1) - 1 + last
    return n_chains * n / np.maximum(time, 1 / np.log10(n_chains * n))


def r_hat_and_ess(chains: Chains) -> Float[np.ndarray, "2 quantity"]:
    """The rank-normalised split R-hat, which one chain does not have, and the bulk ESS."""
    half = chains.shape[-1] // 2
    halves = np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)
    scores, folded = _bulk_and_folded(halves)
    with np.errstate(all="ignore"):
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded))
        # Chains stuck at different constants divide by rounding error.
        r_hat = np.where(r_hat > 1e6, np.inf, r_hat)
        return np.stack([r_hat if chains.shape[1] > 1 else r_hat * np.nan, _ess(scores)])


def _variance_of_mean(series: Float[np.ndarray, "*rest n"]) -> Float[np.ndarray, "*rest"]:
    """From the autocovariances, summed while adjacent pairs stay positive (Geyer 1992)."""
    n = series.shape[-1]
    covariance = _autocovariance(_power(series))[..., : n // 2 * 2]
    pairs = covariance[..., ::2] + covariance[..., 1::2]
    total = 2 * (pairs * np.logical_and.accumulate(pairs > 0, -1)).sum(-1) - covariance[..., 0]
    return np.maximum(total, covariance[..., 0]) / n


def geweke(series: Float[np.ndarray, "*rest n"]) -> Float[np.ndarray, "*rest"]:
    """Geweke's (1992) z for the means of the first tenth and the last half."""
    n = series.shape[-1]
    first, last = series[..., : n // 10], series[..., n // 2 :]
    # Under stationarity both share one autocovariance, which the longer part estimates better.
    late = _variance_of_mean(last)
    variance = np.maximum(_variance_of_mean(first), late * last.shape[-1] / first.shape[-1]) + late
    return (first.mean(-1) - last.mean(-1)) / np.sqrt(np.where(variance > 0, variance, np.nan))
