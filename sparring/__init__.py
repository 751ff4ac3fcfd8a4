"""Optimise noisy, costly simulators by practising on cheap replicas first."""
