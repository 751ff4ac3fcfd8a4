"""The knowledge gradient over finite sets of rivals (Frazier, Powell and Dayanik, 2009).

It values an evaluation by how far the model's lowest mean is expected to fall once the result is
in. So it measures on the flanks of an optimum, which show where the optimum lies, whereas expected
improvement crowds its top. BoTorch's version optimises through fantasy models, too slowly to race.
"""

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from sparring.models.gp.posterior import Posterior

NODES, WEIGHTS = hermegauss(6)
"""A quadrature over the standardised error of the model's prediction of the result."""


class KnowledgeGradient:
    """How much an evaluation is expected to gain over an `incumbent`, `runs × 1 × f`.

    Either one of `rivals` (`runs × k × f`), or the evaluated point itself, may overtake it. So may
    one of each group of `moves` (`runs × g × j × f`). A group varies one input, so their gains add.
    """

    def __init__(
        self, posterior: Posterior, incumbent: Tensor, rivals: Tensor, moves: Tensor
    ) -> None:
        self._posterior, self._groups = posterior, moves.shape[1:3]
        self._points = torch.cat([incumbent, moves.flatten(1, 2), rivals], dim=1)
        self._mean, _, self._whitened = posterior.moments(self._points)

    def __call__(self, x: Tensor, inflation: float = 1) -> Tensor:
        """`runs × m` at `runs × m × f`, if a result moves the means `inflation` times as far."""
        kernel, (mean, variance, whitened) = self._posterior.kernel, self._posterior.moments(x)
        covariance = kernel(x, self._points).baddbmm_(whitened.mT, self._whitened, alpha=-1)
        slopes = torch.cat([covariance[..., 1:], variance[..., None]], 2) - covariance[..., :1]
        slopes *= inflation / (variance + kernel.noise[:, None]).sqrt()[..., None]
        means = torch.cat([self._mean[:, None, 1:].expand(-1, x.shape[1], -1), mean[..., None]], 2)
        leads = self._mean[:, None, :1] - means
        # nodes × runs × m × points: by how much each point would then lead the incumbent
        leads = torch.addcmul(leads, slopes, x.new_tensor(NODES)[:, None, None, None]).relu_()
        moved, whole = leads.tensor_split([self._groups.numel()], dim=3)
        gains = whole.amax(3) + moved.unflatten(3, self._groups).amax(4).sum(3)
        return torch.tensordot(x.new_tensor(WEIGHTS / WEIGHTS.sum()), gains, dims=1)


def challenge(posterior: Posterior, incumbent: Tensor, x: Tensor, inflation: float) -> Tensor:
    """`runs × m`: the expected improvement of points over an incumbent that is itself in doubt."""
    points = torch.cat([incumbent, x], dim=1)
    mean, variance, whitened = posterior.moments(points)
    covariance = posterior.kernel(incumbent, points) - whitened[..., :1].mT @ whitened
    sd = inflation * (variance + variance[:, :1] - 2 * covariance[:, 0]).clamp_min(1e-8).sqrt()
    lead = mean[:, :1] - mean
    density = (-((lead / sd) ** 2) / 2).exp() / (2 * torch.pi) ** 0.5
    return (lead * torch.special.ndtr(lead / sd) + sd * density)[:, 1:]
