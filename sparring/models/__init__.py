"""Observations, and one posterior over their outcomes."""
