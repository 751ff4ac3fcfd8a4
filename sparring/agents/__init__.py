"""Societies of agents, played by a language model or by rules (Wang and Zhang, section 3)."""

from sparring.agents.estimation import Estimator
from sparring.agents.society import Agent, Society, View

__all__ = ["Agent", "Estimator", "Society", "View"]
