"""The rounds of a chain, as the replicas learn from them."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Transitions:
    """One row a round. A number that a state did not hold is NaN."""

    x: Tensor
    """`n × d`: the design in force."""
    before: Tensor
    """`n × s`: the numbers in the state that the round began from; all NaN for a fresh start."""
    after: Tensor
    """`n × s`: the numbers in the state that it left."""
    y: Tensor
    """`n`: its loss; NaN if it failed."""
    names: tuple[str, ...]
    """The names of the `s` numbers."""

    def __len__(self) -> int:
        return len(self.y)
