"""Regressions on cluster membership that is known only by its probabilities.

The fit is the first step, and is held fixed. In the two-step estimator of Bakk and Kuha (2018), the
outcome then depends on the cluster alone. By default it also depends on the factor scores, and that
larger model serves only to work out what the regression on the true clusters would give.
"""
