"""Numbers and designs as plain text."""

import math
import re
from collections.abc import Mapping


def printable(text: str) -> str:
    """Text from a study, a simulator or a model, less what could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)


def number(value: float, margin: float = 0) -> str:
    """Four digits, or as many more as it takes to show a margin."""
    value += 0.0  # Never -0.
    if not math.isfinite(value):
        return str(value)
    digits = next((n for n in range(4, 16) if abs(value) < abs(margin) * 10 ** (n - 2)), 4)
    return f"{value:.{max(digits, len(str(int(value))) if abs(value) < 1e9 else 0)}g}"


def rough(value: float) -> str:
    """Two digits, for a forecast."""
    return number(float(f"{value:.2g}"))


def amount(value: float, measure: str) -> str:
    """A count of calls or tokens, or money to the cent, and to two digits if that is finer."""
    if measure != "money":
        return f"{value:,.0f}"
    return f"{value:,.{1 - math.floor(math.log10(value)) if 0 < value < 0.1 else 2}f}"


def estimate(mean: float, interval: tuple[float, float], basis: str) -> str:
    shown, low, high = (number(value, interval[1] - interval[0]) for value in (mean, *interval))
    return f"{shown} (95% interval {low} to {high}; {basis})"


def assignments(design: Mapping[str, object]) -> str:
    return ", ".join(
        f"{name}={number(value) if isinstance(value, float) else value}"
        for name, value in design.items()
    )
