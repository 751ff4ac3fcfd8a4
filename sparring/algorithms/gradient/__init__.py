"""Stochastic approximation, with gradients estimated from random perturbations."""
