"""Gaussian likelihoods whose noise differs from point to point."""

from abc import abstractmethod
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..common.parameters import ParameterModule


class PointwiseLikelihood(ParameterModule, _GaussianLikelihoodBase):
    """Tells training points from new ones by how it is called, never by their number.

    In training mode the points are the training points. In evaluation mode they are too if the
    inputs come as a list, which is how ``ExactGP`` passes its own.
    """

    def __init__(self, batch_shape: torch.Size) -> None:
        super().__init__(noise_covar=None)
        self.batch_shape = batch_shape

    @abstractmethod
    def _training_noise(self) -> Tensor:
        """The variances of the training targets: ``batch x n``, or ``batch x 1`` if all equal."""

    @abstractmethod
    def _new_noise(self, inputs: Tensor | None, mean: Tensor | None) -> Tensor:
        """The variances of new runs, from their inputs or from their predicted values."""

    def _shaped_noise_covar(
        self, base_shape: torch.Size, *params: Any, **kwargs: Any
    ) -> DiagLinearOperator:
        noise = kwargs.get("noise")
        inputs = params[0] if params else None
        if noise is None and (self.training or isinstance(inputs, list | tuple)):
            noise = self._training_noise()
            if noise.shape[-1] not in (1, base_shape[-1]):
                raise ValueError(
                    f"{type(self).__name__} has noise for {noise.shape[-1]} training points, but "
                    f"was given {base_shape[-1]}. To predict, call eval() on it first."
                )
        elif noise is None:
            noise = self._new_noise(inputs, kwargs.get("mean"))
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> Any:
        return super().forward(function_samples, *params, mean=function_samples, **kwargs)

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> MultivariateNormal:
        return super().marginal(function_dist, *params, mean=function_dist.mean, **kwargs)
