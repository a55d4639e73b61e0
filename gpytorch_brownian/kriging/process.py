"""A prior process, and its likelihood on a set of sites."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from torch import Tensor

from ..common.constraints import ends_of
from ..kernels.gibf import DROP_IN_PRIOR
from ..likelihoods import RobustNuggetLikelihood, StochasticKrigingLikelihood
from ..means import BoundaryMean
from .covariance import Covariance, Pairs
from .sites import Points, Sites
from .system import KrigingSystem, LikelihoodTerms
from .trend import NAMED_TRENDS, Trend, TrendSpec, check_trend

Objective = Literal["map", "reml", "ml"]

#: How the amplitude is read: as it stands; as a multiple of the data's own scale; or not at all,
#: because without noise its best value has a closed form.
AmplitudeMode = Literal["given", "relative", "profiled"]

_SMALLEST_DEVIATION = 1e-10  # Of the data's spread, for outputs that lie exactly on the trend.


def noise_level(likelihood: Likelihood | None) -> Tensor | None:
    """The likelihood's one noise parameter, as ``batch x 1 x 1``, if it has one."""
    if isinstance(likelihood, RobustNuggetLikelihood):
        return likelihood.rho.unsqueeze(-1)
    if isinstance(likelihood, StochasticKrigingLikelihood):
        return likelihood.fallback_noise.unsqueeze(-1)
    if isinstance(likelihood, GaussianLikelihood):
        return likelihood.noise.unsqueeze(-1)
    return None


class Problem(NamedTuple):
    """The sites, and all that can be computed from them before the parameters are known."""

    sites: Sites
    frame: Tensor
    rank: Tensor
    size: Tensor
    spread: Tensor
    mask: Tensor | None
    pairs: Pairs | None

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Problem":
        pairs = self.pairs and Pairs(self.pairs.triangle, fn(self.pairs.features))
        mask = None if self.mask is None else fn(self.mask)
        tensors = fn(self.frame), fn(self.rank), fn(self.size), fn(self.spread)
        return Problem(Sites._make(map(fn, self.sites)), *tensors, mask, pairs)


class Loss(NamedTuple):
    """The negative log likelihood, and what was solved for on the way: each ``batch x 1 x 1``."""

    value: Tensor
    amplitude: Tensor
    constant: Tensor | None


class Process(gpytorch.Module):
    """A kernel, a mean, a trend and a noise level, with the objective that fits them."""

    def __init__(
        self,
        covar_module: Kernel,
        mean_module: Mean | None,
        likelihood: Likelihood | None,
        trend: TrendSpec,
        objective: Objective,
    ) -> None:
        super().__init__()
        check_trend(trend)
        if objective not in ("map", "reml", "ml"):
            raise ValueError(f"objective must be 'map', 'reml' or 'ml', got {objective!r}.")
        self.covar_module = covar_module
        self.mean_module = mean_module
        self.likelihood = likelihood
        self.trend = trend
        self.objective = objective

    @property
    def has_constant(self) -> bool:
        return self.trend in NAMED_TRENDS

    @property
    def amplitude_is_free(self) -> bool:
        """Whether there is one amplitude, which is learned with no bound and no prior."""
        kernel = self.covar_module
        return (
            self.covariance().has_amplitude
            and kernel.raw_outputscale.requires_grad
            and ends_of(kernel.raw_outputscale_constraint) == (0.0, math.inf)
            and not any(module is kernel for _, module, *_ in kernel.named_priors())
        )

    def own_priors(self) -> list[tuple[Any, ...]]:
        """The priors that the user registered."""
        return [found for found in self.named_priors() if not found[0].endswith(DROP_IN_PRIOR)]

    def covariance(self, for_loss: bool = False) -> Covariance:
        plain = for_loss and self.objective == "ml"
        return Covariance(self.covar_module, self.has_constant and not plain)

    def prior_mean(self, points: Points, sites: Sites) -> Tensor | float:
        """The mean module, or 0, read in the user's units and put on the model's scale."""
        if self.mean_module is not None:
            return (self.mean_module(points.raw).unsqueeze(-1) - sites.offset) / sites.scale
        return 0.0 if self.has_constant else -sites.offset / sites.scale

    def problem(self, sites: Sites) -> Problem:
        trend, size = Trend(self.trend, sites), sites.active.sum(-2, keepdim=True)
        pairs = self.covariance(for_loss=True).pairs(sites.x)
        return Problem(sites, trend.frame, trend.rank, size, sites.spread(), sites.mask, pairs)

    def typical_variance(self, problem: Problem) -> Tensor:
        """The variance that a field of unit amplitude is expected to show over the sites."""
        covariance = self.covariance(for_loss=True)
        gram = covariance.gram(problem.sites.x, problem.pairs)
        return _typical_variance(gram, covariance.magnitude(gram, True), self.has_constant)

    def forward(self, problem: Problem) -> Tensor:
        return self.loss(problem).value

    def loss(self, problem: Problem, mode: AmplitudeMode = "given", constant: bool = False) -> Loss:
        """The negative log likelihood, restricted unless the objective is ``"ml"``.

        With ``constant``, a boundary mean's constant is solved for instead of read.
        """
        sites, frame, dof = problem.sites, problem.frame, problem.size - problem.rank
        covariance = self.covariance(for_loss=True)
        gram = covariance.gram(sites.x, problem.pairs)
        magnitude = covariance.magnitude(gram, frame.shape[-1] > 0)
        noise = sites.noise(noise_level(self.likelihood))
        if mode != "profiled":
            amplitude = covariance.amplitude(gram)
            if mode == "relative":
                amplitude = amplitude / _typical_variance(gram, magnitude, self.has_constant)
            noise = noise / amplitude

        def system(frame: Tensor) -> KrigingSystem:
            return KrigingSystem(gram, noise, magnitude, frame, problem.mask)

        best = None
        if constant:
            assert isinstance(self.mean_module, BoundaryMean)
            known, weight = (part.unsqueeze(-1) for part in self.mean_module._parts(sites.raw))
            y, weight = sites.y - (known - sites.offset) / sites.scale, weight / sites.scale
            with torch.no_grad():
                both = system(frame).whiten(torch.cat(torch.broadcast_tensors(y, weight), -1).mT)
                products = both @ both[..., 1:, :].mT
                best = (products[..., :1, :] / products[..., 1:, :]).nan_to_num(0.0)
            y = y - best * weight
        else:
            y = sites.y - self.prior_mean(sites.points, sites)
        if self.objective == "ml" and frame.shape[-1]:
            # The best coefficients need no gradient: the loss is flat in them.
            with torch.no_grad():
                flat = system(frame)
                fitted = frame @ (frame.mT @ (y - flat.matrix @ flat.finish(flat.whiten(y.mT)).mT))
            y, frame, dof = y - fitted, frame[..., :0], problem.size
        log_det, misfit = LikelihoodTerms.apply(gram, y, noise, magnitude, frame, problem.mask, dof)
        if mode == "profiled":
            floor = (_SMALLEST_DEVIATION * problem.spread).square()
            amplitude = torch.maximum(misfit.detach() / dof, floor)
        value = (log_det + misfit / amplitude + dof * (amplitude * (2 * math.pi)).log()) / 2
        return Loss(value, amplitude, best)


def _typical_variance(gram: Tensor, magnitude: Tensor, centred: bool) -> Tensor:
    variance = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    variance = variance - gram.mean((-2, -1), keepdim=True) if centred else variance
    return variance + 1e-12 * magnitude.mean(-2, keepdim=True)
