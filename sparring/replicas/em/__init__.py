"""Fitting a skeleton's mechanisms by expectation-maximisation, and validating the fit."""
