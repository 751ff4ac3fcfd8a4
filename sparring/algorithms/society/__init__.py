"""Optimising a society on surrogates of its agents."""
