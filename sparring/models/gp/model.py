"""The batched posterior as a BoTorch model, so that BoTorch's analytic acquisitions can read it."""

from typing import Any

from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor
from torch.distributions import Normal

from sparring.models.gp.posterior import Posterior


class MarginalModel(Model):
    """Answers for each point alone, which is all that an analytic acquisition asks."""

    num_outputs = 1

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self._posterior = posterior

    def posterior(self, X: Tensor, **_: Any) -> TorchPosterior:
        """The function's distribution, `runs × m × 1 × 1`, at `runs × m × 1 × f`."""
        mean, variance = self._posterior.predict(X.squeeze(-2))
        normal = Normal(mean[..., None, None], variance.sqrt()[..., None, None], False)
        return TorchPosterior(normal)
