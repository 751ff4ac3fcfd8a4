"""Equations that approximate the system: evaluated, calibrated, and asked of the planner."""
