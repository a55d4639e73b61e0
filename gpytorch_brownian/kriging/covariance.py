"""Any GPyTorch kernel, as the solver needs it: dense, and apart from its amplitude."""

from collections.abc import Iterator
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ..kernels.base import PairwiseKernel
from ..kernels.intrinsic import IntrinsicKernel
from ..numerics.triangle import Triangle


def with_amplitude(kernel: Kernel) -> Kernel:
    """The kernel inside a ``ScaleKernel``, unless it has an amplitude already."""
    return kernel if _has_amplitude(kernel) else ScaleKernel(kernel)


def _has_amplitude(kernel: Kernel) -> bool:
    if isinstance(kernel, AdditiveKernel):
        return all(map(_has_amplitude, kernel.kernels))
    if isinstance(kernel, ProductKernel):
        return any(map(_has_amplitude, kernel.kernels))
    return isinstance(kernel, ScaleKernel)


def inputs_seen(kernel: Kernel, x: Tensor) -> Iterator[tuple[Kernel, Tensor, Tensor]]:
    """Each kernel of a composite, the inputs that reach it, and the columns they came from."""

    def walk(node: Kernel, x: Tensor, columns: Tensor, select: bool) -> Iterator:
        if select and node.active_dims is not None:
            x, columns = x[..., node.active_dims], columns[node.active_dims]
        yield node, x, columns
        if hasattr(node, "_base_inputs"):
            x = node._base_inputs(x)
        for child in node.children():
            for inner in child if isinstance(child, torch.nn.ModuleList) else [child]:
                if isinstance(inner, Kernel):
                    # A ScaleKernel has already applied its base kernel's active_dims.
                    yield from walk(inner, x, columns, not isinstance(node, ScaleKernel))

    return walk(kernel, x, torch.arange(x.shape[-1], device=x.device), True)


class Pairs(NamedTuple):
    """What a kernel needs of the sites that no parameter changes."""

    triangle: Triangle
    features: Tensor


class Covariance:
    """A kernel at unit amplitude.

    Args:
        kernel: The kernel.
        increments: Whether a constant is known not to matter. A field with stationary increments
            then needs no origin, which also spares the digits that its constant would take.
    """

    def __init__(self, kernel: Kernel, increments: bool) -> None:
        self.kernel = kernel
        self.has_amplitude = type(kernel) is ScaleKernel
        self.base = kernel.base_kernel if self.has_amplitude else kernel
        # A subclass that redefines forward is evaluated through it.
        ours = type(self.base).forward is PairwiseKernel.forward
        intrinsic = isinstance(self.base, IntrinsicKernel)
        self.generalised = ours and intrinsic and increments
        self.pairwise = (
            ours and isinstance(self.base, PairwiseKernel) and (increments or not intrinsic)
        )

    def amplitude(self, like: Tensor) -> Tensor:
        """The output scale, as ``batch x 1 x 1``."""
        return (
            self.kernel.outputscale[..., None, None] if self.has_amplitude else like.new_ones(1, 1)
        )

    def select(self, x: Tensor) -> Tensor:
        dims = self.kernel.active_dims
        return x if dims is None else x.index_select(-1, dims)

    def pairs(self, x: Tensor) -> Pairs | None:
        if not self.pairwise:
            return None
        triangle = Triangle(x.shape[-2], x)
        return Pairs(triangle, self.base._paired_features(*triangle.pairs(self.select(x).mT)))

    def gram(self, x: Tensor, pairs: Pairs | None = None) -> Tensor:
        if pairs is not None:
            return pairs.triangle.unpack(self.base._from_features(pairs.features))
        return self.cross(x, x)

    def cross(self, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
        first = self.select(x1)
        second = first if x2 is x1 else self.select(x2)
        if self.generalised:
            return self.base._generalised_covariance(first, second)
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return to_dense(self.base.forward(first, second, diag=diag))

    def diagonal(self, x: Tensor) -> Tensor:
        """The variances, as ``... x m x 1``. ``x`` must have all the kernel's batch dimensions."""
        if self.generalised:
            return torch.zeros_like(x[..., :1])
        values = self.cross(x, x, diag=True)
        if values.dim() == x.dim():  # GPyTorch lets a kernel ignore diag.
            values = values.diagonal(dim1=-2, dim2=-1)
        return values.unsqueeze(-1)

    def magnitude(self, gram: Tensor, has_trend: bool) -> Tensor:
        """The size of the entries whose rounding the nugget must cover, for each row or for all."""
        if self.generalised:
            return gram.mean((-2, -1), keepdim=True) * -2 + 1e-100
        variances = gram.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        mean = variances.mean(-2, keepdim=True) + 1e-100
        return mean if has_trend else variances + 1e-10 * mean
