"""Baselines that ask a language model for the next design."""
