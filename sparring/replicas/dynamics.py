"""Running a chain's network round after round, and finding where it settles."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.replicas.em.network import MixtureNetwork

LONGEST_SETTLING = 100
SETTLED = 0.01
"""How near to its end, in levels, the loss has to come on average."""
PROBES = 16
NOISY_ROUNDS = 12


def roll_out(
    network: MixtureNetwork, weights: Tensor, features: Tensor, state: Tensor, shocks: Tensor
) -> Tensor:
    """Levels `n × rounds × (s + 1)`, the state and then the loss, under `shocks[n, rounds, s]`."""
    rounds = []
    for shock in shocks.unbind(1):
        rounds.append(network(torch.cat([features, state, shock], 1), weights))
        state = rounds[-1][:, :-1]
    return torch.stack(rounds, 1)


@dataclass(frozen=True)
class Dynamics:
    start: Tensor
    """`s`: the levels of a fresh state."""
    settling: int
    """The rounds in which the loss forgets where the state began."""
    shocks: Tensor
    """`rounds × s`: one fixed sample of the state's noise."""

    @classmethod
    def measure(
        cls,
        network: MixtureNetwork,
        weights: Tensor,
        features: Tensor,
        start: Tensor,
        shocks: Tensor,
    ) -> "Dynamics":
        """See how long the chain takes to settle without noise, at some of `features[n, f]`."""
        features = features[:PROBES]
        n = len(features)
        no_noise = start.new_zeros(n, LONGEST_SETTLING, len(start))
        path = roll_out(network, weights.expand(n, -1), features, start.expand(n, -1), no_noise)
        unsettled = (path[..., -1] - path[:, -1:, -1]).abs().mean(0) > SETTLED
        return cls(start, int(unsettled.sum()) + 1, shocks - shocks.mean(0))

    def steady_state(self, network: MixtureNetwork, weights: Tensor, features: Tensor) -> Tensor:
        """Levels `n × s`: where the chain settles without noise."""
        n = len(features)
        state, no_noise = self.start.expand(n, -1), self.start.new_zeros(n, 1, len(self.start))
        for _ in range(self.settling):
            state = roll_out(network, weights, features, state, no_noise)[:, 0, :-1]
        return state

    def steady_levels(self, network: MixtureNetwork, weights: Tensor, features: Tensor) -> Tensor:
        """Levels `n × samples × (s + 1)` in the long run: two antithetic paths, once settled."""
        n, state = len(features), self.steady_state(network, weights, features)
        paths = [
            roll_out(network, weights, features, state, sign * self.shocks.expand(n, -1, -1))
            for sign in (1, -1)
        ]
        return torch.cat(paths, 1)
