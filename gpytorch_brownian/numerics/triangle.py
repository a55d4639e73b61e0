"""Symmetric matrices computed from their lower triangle alone."""

from typing import Any

import torch
from torch import Tensor


class Triangle:
    """The pairs ``(i, j)`` with ``j <= i`` of ``n`` points."""

    def __init__(self, n: int, like: Tensor) -> None:
        self.n = n
        self.rows, self.columns = torch.tril_indices(n, n, device=like.device)
        index = torch.arange(n, device=like.device)
        larger = torch.maximum(index[:, None], index)
        self.to_square = (larger * (larger + 1) // 2 + torch.minimum(index[:, None], index)).view(
            -1
        )
        self.from_square = self.rows * n + self.columns
        self.multiplicity = 1 + (self.rows != self.columns).to(like.dtype)

    def pairs(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The two columns of ``x`` (``... x d x n``) in each pair."""
        x = x.contiguous()
        return _take(x, self.rows), _take(x, self.columns)

    def unpack(self, values: Tensor) -> Tensor:
        """The symmetric matrix with one value for each pair. Its gradient must be symmetric."""
        return _Unpack.apply(values, self)


def _take(values: Tensor, index: Tensor) -> Tensor:
    if values.shape[:-1].numel() == 1:
        return values.reshape(-1).index_select(0, index).view(*values.shape[:-1], -1)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


class _Unpack(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, triangle: Triangle) -> Tensor:
        ctx.triangle = triangle
        return _take(values, triangle.to_square).unflatten(-1, (triangle.n, triangle.n))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _take(grad.flatten(-2), ctx.triangle.from_square) * ctx.triangle.multiplicity, None
