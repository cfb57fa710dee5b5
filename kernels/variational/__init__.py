"""Stochastic variational inference for the same model, by natural gradients.

The approximation is q(coefficients) q(mixture) Π q(label, η, β). A subject's label, factors and
random effects keep all their dependence on one another, and the random effects on the coefficients.
"""
