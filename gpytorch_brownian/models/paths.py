"""BoTorch's sample paths, for this package's models and for its kernels in other models."""

from collections.abc import Callable
from copy import deepcopy

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.features.maps import FeatureMap
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from ..common.inputs import Runs, as_table, outputs_from_batch
from ..data.sites import Points
from ..kernels.base import BaseKernel
from ..kernels.features import FEATURES, random_features
from ..kriging.paths import Paths
from ..numerics.safe import solve_dtype
from .base import SurrogateModel
from .solution import Solution

_GROUP = 512  # Paths that share their features. The errors of different groups average out.


class PosteriorPaths(SamplePath):
    """Functions drawn from a posterior: its mean, plus draws of its error.

    As in BoTorch, the batch of ``... x n x d`` inputs broadcasts against
    ``sample_shape x batch x [m]``, and the values are ``... x n``, in the user's units.
    """

    def __init__(self, solution: Solution, sample_shape: torch.Size) -> None:
        super().__init__()
        self.solution, self.sample_shape = solution, torch.Size(sample_shape)
        self.batch_shape, count = solution.predictor.sites.batch_shape, self.sample_shape.numel()
        sizes = [min(_GROUP, count - start) for start in range(0, count, _GROUP)]
        self.errors = [solution.predictor.errors(self.batch_shape + (size,)) for size in sizes]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """No model here is an ensemble in BoTorch's sense."""

    def _errors(self, points: Points) -> Tensor:
        """From ``k x (1 or paths) x batch`` sets of points to ``k x paths x batch x n x 1``."""

        def of_group(errors: Paths, own: Points) -> Tensor:
            values = self.solution.predictor.in_blocks(errors, own)
            values = values.expand(-1, values.shape[-1], *values.shape[2:])
            return values.diagonal(dim1=1, dim2=-1).movedim(-1, 1).unsqueeze(-1)

        groups = [points] * len(self.errors)
        if points.x.shape[1] > 1:
            groups = list(map(Points, *(tensor.split(_GROUP, dim=1) for tensor in points)))
        return torch.cat(list(map(of_group, self.errors, groups)), dim=1)

    def forward(self, X: Tensor) -> Tensor:
        solution, scaling, like = self.solution, self.solution.scaling, self.solution.data.first
        X, outputs = as_table(X, "X", like.X, like.X.shape[-1]), scaling.num_outputs
        own = self.sample_shape + self.batch_shape
        if any(1 != a != b != 1 for a, b in zip(X.shape[-3::-1], own[::-1], strict=False)):
            raise ValueError(
                f"X has shape {tuple(X.shape)}, which does not fit paths of shape {tuple(own)}."
            )
        X = X[(None,) * (len(own) + 2 - X.dim())]
        first, last = X.dim() - 2 - len(own), X.dim() - 2 - len(self.batch_shape)
        leading, rest = X.shape[:first], X.shape[last:]
        if X.shape[first:last].numel() > 1:
            X = X.expand(*leading, *self.sample_shape, *rest)
        X = X.reshape(leading.numel(), X.shape[first:last].numel(), *rest)
        by_output = [X] if outputs == 1 else X.unbind(-3)
        parts = zip(*map(solution.points, by_output), strict=True)
        points = Points(*(torch.cat(part, dim=-3) for part in parts))
        values = solution.predictor.marginals(points).mean + self._errors(points)
        Y = outputs_from_batch(values * scaling.scale + scaling.offset, outputs).to(like.Y)
        Y = scaling.unwarped(Runs(by_output[0], Y)).Y
        Y = Y.squeeze(-1) if outputs == 1 else Y.mT
        return Y.reshape((*leading, *self.sample_shape, *Y.shape[2:]))


@DrawMatheronPaths.register(SurrogateModel)
def _draw_paths(
    model: SurrogateModel,
    *,
    sample_shape: torch.Size,
    prior_sampler: Callable,
    update_strategy: Callable,
) -> PosteriorPaths:
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise UnsupportedError(
            f"{type(model).__name__} draws its own prior paths and updates them itself. Leave "
            "prior_sampler and update_strategy at their defaults."
        )
    with torch.no_grad():
        return PosteriorPaths(model.eval()._solved(), sample_shape)


class KernelFeatures(FeatureMap):
    """The random features of a kernel as it is now, most accurate around the unit cube."""

    def __init__(self, kernel: BaseKernel, num_inputs: int, count: int) -> None:
        super().__init__()
        # BoTorch's ScaleKernel chains its own transforms to these.
        self.input_transform, self.output_transform = torch.nn.Identity(), torch.nn.Identity()
        self.batch_shape, self.dtype = kernel.batch_shape, solve_dtype(kernel.device)
        if kernel.active_dims is not None:
            num_inputs = int(kernel.active_dims.max()) + 1
        box = torch.arange(2, dtype=self.dtype, device=kernel.device)[:, None].repeat(1, num_inputs)
        frozen = deepcopy(kernel).to(self.dtype).requires_grad_(False)
        self.features = random_features(frozen, box, count)
        self.num_outputs = self.features(box).shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x.to(self.dtype)).to(x.dtype)


@GenKernelFeatures.register(BaseKernel)
def _draw_features(kernel: BaseKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    """BoTorch's default of 1024 features is too few for a spectrum that spans so many scales."""
    return KernelFeatures(kernel, num_inputs, max(num_outputs, FEATURES))
