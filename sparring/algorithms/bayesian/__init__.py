"""Bayesian optimisation: over the whole space, in a trust region, or through a skeleton."""
