"""The inverse of a matrix from its Cholesky factor."""

import torch
from torch import Tensor

_LEAF = 160


def _invert_triangle(root: Tensor, out: Tensor) -> None:
    n = root.shape[-1]
    if n <= _LEAF:
        identity = torch.eye(n, dtype=root.dtype, device=root.device)
        out.copy_(torch.linalg.solve_triangular(root, identity, upper=False))
        return
    k = n // 2
    _invert_triangle(root[..., :k, :k], out[..., :k, :k])
    _invert_triangle(root[..., k:, k:], out[..., k:, k:])
    corner = torch.linalg.solve_triangular(
        root[..., :k, :k], root[..., k:, :k], upper=False, left=False
    )
    corner = torch.linalg.solve_triangular(root[..., k:, k:], corner, upper=False)
    torch.neg(corner, out=out[..., k:, :k])


def cholesky_inverse(root: Tensor) -> Tensor:
    """``(L L')^-1`` for lower triangular ``L``, without a gradient.

    ``torch.cholesky_inverse`` solves two full systems. Working by blocks skips the zeros, which is
    about half of that work.
    """
    n = root.shape[-1]
    inverse = torch.zeros_like(root, memory_format=torch.contiguous_format)
    _invert_triangle(root, inverse)
    if n <= _LEAF:
        return inverse.mT @ inverse
    result = torch.empty_like(inverse)
    for start in range(0, n, _LEAF):
        stop = min(n, start + _LEAF)
        block = inverse[..., start:, start:stop].mT @ inverse[..., start:, :stop]
        result[..., start:stop, :stop] = block
        result[..., :start, start:stop] = block[..., :start].mT
    return result
