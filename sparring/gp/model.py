"""The batched posterior as a BoTorch model, so that BoTorch's analytic acquisitions can read it."""

from typing import Any

from botorch.models.model import Model
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor
from torch.distributions import Normal

from sparring.gp.posterior import Posterior


class MarginalModel(Model):
    """Answers for each point alone, which is all that an analytic acquisition asks."""

    num_outputs = 1

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self._posterior = posterior

    def posterior(self, X: Tensor, **_: Any) -> TorchPosterior:
        """The function's distribution, `runs × m × 1 × 1`, at `runs × m × 1 × f`."""
        mean, variance = self._predict(X.squeeze(-2))
        normal = Normal(mean[..., None, None], variance.sqrt()[..., None, None], False)
        return TorchPosterior(normal)

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._posterior.predict(x)


class PreposteriorModel(MarginalModel):
    """The distribution of the posterior mean at a point after one more evaluation there.

    Variance that is small beside the noise is hardly reduced by one evaluation, so it counts for
    little, as in the knowledge gradient (Frazier, Powell and Dayanik, 2008).
    """

    def __init__(self, posterior: Posterior, inflation: float) -> None:
        super().__init__(posterior)
        self._inflation = inflation

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._posterior.predict(x)
        total = variance + self._posterior.kernel.noise[:, None]
        return mean, (self._inflation * variance).square() / total
