"""Every random stream derives from (seed, purpose, index), so no random state is ever stored."""

import hashlib
import json
from functools import lru_cache


@lru_cache(2**14, typed=True)  # Rollouts on common random numbers ask for the same ones.
def derive(seed: int, purpose: str, *index: int | str) -> int:
    """A seed below 2³¹ that depends on nothing but the arguments, on any machine."""
    digest = hashlib.blake2b(json.dumps([seed, purpose, *index]).encode(), digest_size=4).digest()
    return int.from_bytes(digest) >> 1
