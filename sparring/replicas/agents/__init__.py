"""Surrogate agents: models of the decisions that a language model made, playing in its place."""
