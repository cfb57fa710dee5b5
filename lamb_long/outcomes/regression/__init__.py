"""Regressions on cluster membership that is known only by its probabilities.

This is the two-step estimator of Bakk and Kuha (2018). The fit is the first step: a subject's
probability of a cluster, over the cluster's share, is the likelihood of its measurements there.
Those likelihoods are held fixed while outcomes and covariates are modelled.
"""
