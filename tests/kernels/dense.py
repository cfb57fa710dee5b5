"""Gaussian features as one multivariate normal a subject, with no shortcuts."""

import numpy as np
from scipy.linalg import block_diag


def feature_model(visits, baseline, effects, feature, subject):
    """The basis, the mean less the factors' part, and the covariance given the factors.

    ``effects`` holds one replicate.
    """
    seen = visits.observed[feature, subject]
    basis = visits.basis[:, feature, subject][:, seen].T
    varying = visits.varying[:, feature, subject][:, seen].T
    fixed = np.r_[1, baseline[subject]]
    mean = basis @ effects.coefficients[:, feature, : len(fixed)] @ fixed
    mean += varying @ effects.varying_effects[:, feature]
    noise = np.exp(2 * effects.parameters[0, feature]) * np.eye(len(basis))
    return basis, mean, basis * effects.effect_variance[:, feature] @ basis.T + noise


def subject_model(design, all_effects, values, subject):
    """A subject's residuals r, and the A and C in r ~ N(Aη, C)."""
    residuals, maps, covariances = [], [], []
    for visits, effects, y in zip(design.groups, all_effects, values, strict=True):
        for feature in range(len(y)):
            basis, mean, covariance = feature_model(
                visits, design.baseline, effects, feature, subject
            )
            residuals.append(y[feature, subject, visits.observed[feature, subject]] - mean)
            maps.append(basis @ effects.coefficients[:, feature, 1 + design.baseline.shape[1] :])
            covariances.append(covariance)
    return np.concatenate(residuals), np.concatenate(maps), block_diag(*covariances)
