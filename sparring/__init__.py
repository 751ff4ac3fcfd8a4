"""Optimise noisy, costly simulators by practising on cheap replicas first."""

from sparring.errors import InputError, Interrupted
from sparring.pipeline.api import Result, Trial, ask, optimize, run, tell

__all__ = ["InputError", "Interrupted", "Result", "Trial", "ask", "optimize", "run", "tell"]
