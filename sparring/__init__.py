"""Optimise noisy, costly simulators by practising on cheap replicas first."""

from sparring.api import Result, Trial, ask, optimize, run, tell
from sparring.errors import InputError, Interrupted

__all__ = ["InputError", "Interrupted", "Result", "Trial", "ask", "optimize", "run", "tell"]
