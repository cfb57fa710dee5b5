"""Tolerances that come from Monte Carlo error, so that any seed should pass."""

import numpy as np
from scipy import stats

#: The chance that one comparison of a correct sampler fails, over all its statistics together.
FALSE_ALARM = 1e-5


def threshold(n_statistics):
    """Bonferroni's bound on |z|."""
    return stats.norm.isf(FALSE_ALARM / (2 * n_statistics))


def paired_z(before, after):
    """For each named statistic, its mean change over independent replicates in standard errors."""
    scores = {}
    for name in before:
        change = np.asarray(after[name], float) - before[name]
        scores[name] = stats.ttest_1samp(change, 0).statistic if change.any() else 0.0
    return scores


def frequency_z(counts, probabilities, total=None):
    """Each count's exact binomial tail, as a z score. By default the counts make up the total."""
    total = total or counts.sum()
    tail = np.minimum(
        stats.binom.cdf(counts, total, probabilities),
        stats.binom.sf(counts - 1, total, probabilities),
    )
    return dict(enumerate(stats.norm.isf(np.minimum(tail, 0.5))))


def uniformity_z(levels):
    """Compare draws, passed through their distribution function, with a uniform: tails too."""
    edges = np.r_[0, 1e-4, 1e-3, 1e-2, np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999, 1]
    counts = np.histogram(levels, edges)[0]
    assert counts.sum() == np.size(levels), "some draws are not finite"
    bins = frequency_z(counts, np.diff(edges))
    below = frequency_z(counts.cumsum()[:-1], edges[1:-1], counts.sum())
    return {f"bin {k}": z for k, z in bins.items()} | {f"to bin {k}": z for k, z in below.items()}


def _largest(scores):
    name = max(scores, key=lambda name: abs(scores[name]))
    print(f"largest |z| of {len(scores)}: {abs(scores[name]):.1f}, for {name}")
    return abs(scores[name])


def assert_agrees(scores):
    _largest(scores)
    bound = threshold(len(scores))
    beyond = {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < bound}
    assert not beyond, f"|z| exceeds {bound:.1f}: {beyond}"


def assert_disagrees(scores):
    assert _largest(scores) > threshold(len(scores))
