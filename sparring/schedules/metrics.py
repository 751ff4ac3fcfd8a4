"""How good a trajectory is (Zhang et al., 2025, A.2.2)."""

import torch
from torch import Tensor

METRICS = ("final", "anytime", "monotonicity", "stability")
WEIGHTS = (0.9, 0.1, 0.0, 0.0)
"""The recommended design is what the user keeps. The last two metrics punish exploring."""


def trajectory_metrics(losses: Tensor, final: Tensor, gap: Tensor) -> Tensor:
    """The four metrics, `runs × 4`, each in [0, 1] and better when higher.

    They take true losses, since the paper's best noisy value rewards luck. `losses` is `runs × T`
    and begins with the best design known at the start, `final` is the loss of the recommended
    design, and `gap` is Δ, the improvement that counts as complete.
    """
    best = losses.cummin(dim=1).values
    start, gap = best[:, :1], gap[:, None]
    improvement = ((start - final[:, None]) / gap).clamp(0, 1)
    anytime = ((start - best[:, 1:]) / gap).clamp(0, 1)
    monotonicity = (losses.diff(dim=1) <= 0).to(losses)
    overshoot = ((losses[:, 1:] - best[:, :-1]) / gap).clamp(min=0).mean(dim=1, keepdim=True)
    metrics = improvement, anytime, monotonicity, 1 - overshoot.clamp(max=1)
    return torch.stack([metric.mean(dim=1) for metric in metrics], dim=1)
