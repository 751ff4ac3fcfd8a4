"""What the language model has cost."""

from collections import defaultdict
from dataclasses import dataclass

from sparring.journal.journal import Journal


@dataclass
class Usage:
    calls: int = 0
    tokens_in: int = 0
    tokens_out: int = 0
    repaired: int = 0
    refused: int = 0

    def __str__(self) -> str:
        return (
            f"{self.calls:,} calls, {self.tokens_in:,} tokens in and {self.tokens_out:,} out; "
            f"{self.repaired} replies repaired, {self.refused} refused"
        )


def usage(journal: Journal) -> dict[str, Usage]:
    """The journalled replies, summed by role."""
    roles: dict[str, Usage] = defaultdict(Usage)
    for reply in journal.replies().values():
        used = roles[reply.role]
        used.calls += 1
        used.tokens_in += reply.tokens_in
        used.tokens_out += reply.tokens_out
        used.repaired += reply.repaired
        used.refused += reply.fault is not None
    return dict(roles)
