"""The one retry policy."""

import random
import time
from collections.abc import Callable, Mapping
from email.utils import parsedate_to_datetime
from typing import TypeVar

from sparring.errors import Interrupted

T = TypeVar("T")

BACKOFF = (0.5, 1.0, 2.0, 4.0, 8.0)
"""The longest pause before each retry, in seconds, unless the server asks for more."""
LONGEST_WAIT = 120.0


class Outage(Exception):
    """A failure that may pass."""

    def __init__(self, problem: str, wait: float = 0.0) -> None:
        super().__init__(problem)
        self.wait = wait


def persist(call: Callable[[], T], seed: int, pause: Callable[[float], object]) -> T:
    """Call until there is no outage. The jitter is seeded, so global random state is untouched."""
    jitter = random.Random(seed)
    backoffs = iter(BACKOFF)
    while True:
        try:
            return call()
        except Outage as outage:
            backoff = next(backoffs, None)
            if backoff is None or outage.wait > LONGEST_WAIT:
                asked = f" It asks for a wait of {outage.wait:.0f} s." if outage.wait else ""
                raise Interrupted(
                    f"{outage}.{asked} Nothing was charged for this call: "
                    "when the server answers, the same command goes on."
                ) from None
            pause(max(outage.wait, backoff * jitter.uniform(0.5, 1.0)))


def retry_after(headers: Mapping[str, str]) -> float:
    """The seconds that a server asks us to wait, given as a number or a date; else 0."""
    value = headers.get("retry-after", "")
    try:
        return max(0.0, float(value))
    except ValueError:
        pass
    try:
        return max(0.0, parsedate_to_datetime(value).timestamp() - time.time())
    except ValueError:
        return 0.0
