"""Optimise noisy, costly simulators by practising on cheap replicas first."""

import sys

from sparring.algorithms.interface import Algorithm
from sparring.api import results
from sparring.api.functions import ask, compare, optimize, run, simulate, tell
from sparring.api.results import Evaluation, Measurement, Result, Trial
from sparring.errors import InputError, Interrupted

__all__ = [
    "Algorithm",
    "Evaluation",
    "InputError",
    "Interrupted",
    "Measurement",
    "Result",
    "Trial",
    "ask",
    "compare",
    "optimize",
    "run",
    "simulate",
    "tell",
]

sys.modules["sparring.pipeline.api"] = results  # Where pickles made by 0.1 look for their classes.
