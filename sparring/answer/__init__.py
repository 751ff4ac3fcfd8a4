"""Choosing the answer among the evaluated designs, and measuring it."""
