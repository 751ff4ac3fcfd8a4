"""A single run's posterior as a GPyTorch model, which is differentiable and gives joint draws.

`posterior.py` solves the same model by hand, for a batch of runs and many times faster.
"""

from collections.abc import Callable

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from torch import Tensor

from sparring.models.gp.posterior import Posterior


class PriorMean(Mean):
    """The weighted priors or the bowl, plus the constant that generalised least squares found."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__()
        self.kernel, self.constant = posterior.kernel, posterior.constant[0, 0]

    def forward(self, x: Tensor) -> Tensor:
        flat = x.reshape(1, -1, x.shape[-1])
        return (self.kernel.mean(flat) + self.constant.expand(flat.shape[:2])).view(x.shape[:-1])


class BasisKernel(LinearKernel):
    """A linear kernel over basis functions: the trend's, and the priors' uncertain directions."""

    def __init__(self, basis: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.basis = basis

    def forward(self, x1: Tensor, x2: Tensor, **options: bool) -> Tensor:
        a, b = (
            self.basis(x.reshape(1, -1, x.shape[-1]))[0].T.unflatten(0, x.shape[:-1])
            for x in (x1, x2)
        )
        return super().forward(a, b, **options)


class ExactModel(ExactGP):
    def __init__(self, posterior: Posterior, noise: Tensor | None = None) -> None:
        kernel, used = posterior.kernel, posterior.y[0].isfinite()
        x, y = posterior.x[0, used], posterior.y[0, used]
        noise = kernel.noise.expand_as(y) if noise is None else noise[0, used]
        with gpytorch.settings.min_fixed_noise(0, 0):
            super().__init__(x, y, FixedNoiseGaussianLikelihood(noise))
        smooth = ScaleKernel(MaternKernel(nu=2.5, ard_num_dims=x.shape[1])).to(x)
        smooth.outputscale, smooth.base_kernel.lengthscale = kernel.signal[0], kernel.lengthscales
        linear = BasisKernel(kernel.basis).to(x)
        linear.variance = x.new_ones(())
        self.mean_module, self.covar_module = PriorMean(posterior), smooth + linear

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def exact_gp(
    posterior: Posterior, noise: Tensor | None = None
) -> Callable[[Tensor], MultivariateNormal]:
    """A function from features `… × q × f` to the joint distribution of their levels."""
    model = ExactModel(posterior, noise).requires_grad_(False).eval()

    def predict(x: Tensor) -> MultivariateNormal:
        with gpytorch.settings.debug(False), gpytorch.settings.fast_computations(*[False] * 3):
            found = model(x)
            return MultivariateNormal(found.mean, found.lazy_covariance_matrix.evaluate_kernel())

    return predict
