"""Every random stream derives from (seed, purpose, index), so no random state is ever stored."""

import hashlib
import json


def derive(seed: int, purpose: str, *index: int | str) -> int:
    """A seed below 2³¹ that depends on nothing but the arguments, on any machine."""
    digest = hashlib.blake2b(json.dumps([seed, purpose, *index]).encode(), digest_size=4).digest()
    return int.from_bytes(digest) >> 1
