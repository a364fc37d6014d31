"""MRSTK's Gaussian process in GPyTorch, with the same kernel, jitter and precision."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gpytorch
import jax.numpy as jnp
import numpy as np
import torch
from gpytorch import variational

from experiments.peers import set_ups
from wx_jax.models.mrstk.config import Config
from wx_jax.models.mrstk.process import Points, noise
from wx_jax.networks import sparse_gp


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)


class Kernel(gpytorch.kernels.Kernel):
    def __init__(self, params: dict[str, Any]) -> None:
        super().__init__()
        self.variance = torch.nn.Parameter(_tensor(params["variance"]))
        self.rates = torch.nn.Parameter(_tensor(params["rates"]))

    def forward(self, x1: Any, x2: Any, diag: bool = False, **_: Any) -> torch.Tensor:
        return set_ups.for_step(Kernel._values)(self, x1, x2, diag)

    def _values(self, x1: Any, x2: Any, diag: bool) -> torch.Tensor:
        space, time, *rates = self.rates.exp()
        first, second = (x1.T, x2.T) if diag else (x1.T[:, :, None], x2.T[:, None])
        apart = [(a - b).square() for a, b in zip(first, second, strict=True)]
        value = torch.exp(self.variance - space * (apart[0] + apart[1]) - time * apart[2])
        for axis, near, large in zip((3, 4), rates[:2], rates[2:], strict=True):
            ours, theirs = (torch.exp(-large * (x[axis] - 1).square()) for x in (first, second))
            value = value * (torch.exp(-near * apart[axis]) + ours * theirs)
        return value


class Process(gpytorch.models.ApproximateGP):
    """With one noise for all resolutions: the first."""

    def __init__(self, params: dict[str, Any], posterior: sparse_gp.Posterior) -> None:
        inducing, kernel = _tensor(params["inducing"]), Kernel(params["kernel"])
        natural = variational.NaturalVariationalDistribution(len(inducing))
        natural.natural_vec.data = _tensor(posterior.shift)
        natural.natural_mat.data = _tensor(posterior.precision) / -2
        size = kernel.forward(inducing, inducing, diag=True).mean().item()
        jitter = sparse_gp.JITTER_EPSILONS * torch.finfo().eps * size
        strategy = variational.VariationalStrategy(self, inducing, natural, jitter_val=jitter)
        strategy.variational_params_initialized.fill_(1)
        super().__init__(strategy)
        self.kernel, self.likelihood = kernel, gpytorch.likelihoods.GaussianLikelihood()
        self.likelihood.noise = _tensor(noise(params, jnp.array(0)))

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))


@contextlib.contextmanager
def in_float32() -> Iterator[None]:
    """It would otherwise factorise in float64."""
    with gpytorch.settings.linalg_dtypes(torch.float32):
        yield


def fit(data: tuple[Config, Any, sparse_gp.Posterior, Points, int], seed: int) -> None:
    config, params, prior, points, steps = data
    process, x, y = Process(params, prior), _tensor(points.coordinates), _tensor(points.value)
    torch.manual_seed(seed)
    elbo = gpytorch.mlls.VariationalELBO(process.likelihood, process, len(y))
    optimizers = [
        gpytorch.optim.NGD(process.variational_parameters(), len(y), config.natural_rate),
        torch.optim.Adam(process.hyperparameters(), config.kriging_rate),
    ]
    with in_float32():
        for _ in range(steps):
            chosen = torch.randint(len(y), (config.kriging_batch,))
            process.zero_grad()
            (-elbo(process(x[chosen]), y[chosen])).backward()
            for optimizer in optimizers:
                optimizer.step()
