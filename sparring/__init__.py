"""Optimise noisy, costly simulators by practising on cheap replicas first."""

from sparring.algorithms.interface import Algorithm
from sparring.api import Result, Trial, ask, optimize, run, tell
from sparring.errors import InputError, Interrupted

__all__ = [
    "Algorithm",
    "InputError",
    "Interrupted",
    "Result",
    "Trial",
    "ask",
    "optimize",
    "run",
    "tell",
]
