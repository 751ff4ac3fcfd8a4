"""Optimise noisy, costly simulators by practising on cheap replicas first."""

from sparring.errors import InputError, Interrupted
from sparring.pipeline.api import Result, optimize, run

__all__ = ["InputError", "Interrupted", "Result", "optimize", "run"]
