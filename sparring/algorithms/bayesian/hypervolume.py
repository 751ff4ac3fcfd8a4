"""The expected gain in hypervolume (Emmerich, 2005), over boxes that tile what is undominated.

Losses are `runs × k × objectives`, reference points `runs × 1 × objectives`, and boxes
`2 × runs × cells × objectives`: their lower corners, and their upper.
"""

import math

import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor
from torch.nn.functional import pad

TAIL = 1e-9
RACED_CELLS, REAL_CELLS = 50, 1000
"""About how many cells a grid has."""
EXACT_UP_TO = 64_000
"""Of k^(objectives − 1), for a front of k points. Beyond it an exact partition takes seconds."""


def cells_of(losses: Tensor, reference: Tensor, *, thorough: bool) -> Tensor:
    runs, k, count = losses.shape
    if thorough and runs == 1 and count > 1 and k ** (count - 1) <= EXACT_UP_TO:
        return open_cells(losses, reference)
    return grid_cells(losses, reference, REAL_CELLS if thorough else RACED_CELLS)


def open_cells(losses: Tensor, reference: Tensor) -> Tensor:
    """Exactly, for a single run."""
    boxes = FastNondominatedPartitioning(-reference[0, 0], -losses[0])
    return -boxes.get_hypercell_bounds().flip(0)[:, None]


def grid_cells(losses: Tensor, reference: Tensor, size: int = RACED_CELLS) -> Tensor:
    """Columns on a grid over all objectives but the last, each as high as is undominated.

    BoTorch partitions one run at a time beyond two objectives, which is too slow for a race. These
    boxes are exact for a front that has no more points than the grid has lines, and else too few.
    """
    runs, k, count = losses.shape
    if count == 1:
        return torch.stack([torch.full_like(reference, -torch.inf), losses.amin(1, keepdim=True)])
    losses = losses.minimum(reference)
    lines = min(k, round(size ** (1 / (count - 1))) - 1)
    places = torch.arange(lines + 1, device=losses.device)
    levels = losses[..., :-1].sort(1).values[:, places[:-1] * k // lines]
    edges = pad(torch.cat([levels, reference[..., :-1]], dim=1), (0, 0, 1, 0), value=-torch.inf)
    cells = torch.cartesian_prod(*[places] * (count - 1)).view(1, -1, count - 1)
    lower, upper = (edges.gather(1, (cells + side).expand(runs, -1, -1)) for side in (0, 1))
    below = (losses[:, None, :, :-1] < upper[:, :, None]).all(3)
    heights = losses[:, None, :, -1].where(below, reference[..., -1:]).amin(2, keepdim=True)
    return torch.stack([pad(lower, (0, 1), value=-torch.inf), torch.cat([upper, heights], dim=2)])


def log_gain(cells: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`runs × k`. Objectives are independent, so the gain in a cell is the product of their own."""
    sd = sd.clamp_min(1e-300)
    lower, upper = improvement((cells[:, :, None] - mean[:, :, None]) / sd[:, :, None])
    return (upper - lower).clamp_min(1e-70).prod(3).sum(2).log() + sd.log().sum(2)


def log_probability(cells: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`runs × k`: the chance of falling in one of the cells."""
    lower, upper = torch.special.log_ndtr((cells[:, :, None] - mean[:, :, None]) / sd[:, :, None])
    return (upper + (-(lower - upper).exp()).log1p()).sum(3).nan_to_num(-torch.inf).logsumexp(2)


def improvement(z: Tensor) -> Tensor:
    """E max(z − ε, 0) for a standard normal ε, with a faint tail that leads back to the front."""
    tail = TAIL / (1 + z.clamp_max(0).square())
    z = z.clamp_min(-30)
    return z * torch.special.ndtr(z) + (-z.square() / 2).exp() / math.sqrt(math.tau) + tail
