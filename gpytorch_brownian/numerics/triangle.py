"""Symmetric matrices computed from their lower triangle alone."""

from collections.abc import Iterator

import torch
from torch import Tensor


class Triangle:
    """The pairs ``(i, j)`` with ``j <= i`` of ``n`` points."""

    def __init__(self, n: int, like: Tensor) -> None:
        self.n = n
        self.rows, self.columns = torch.tril_indices(n, n, device=like.device)
        order = torch.arange(len(self.rows), device=like.device)
        places = order.new_empty(n, n)
        places[self.rows, self.columns] = places[self.columns, self.rows] = order
        self._places = places.view(-1)

    def pairs(self, x: Tensor, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The two columns of ``x`` (``... x d x n``) in each pair, ``size`` pairs at a time."""
        x = x.contiguous()
        for rows, columns in zip(self.rows.split(size), self.columns.split(size), strict=True):
            yield _take(x, rows), _take(x, columns)

    def unpack(self, values: Tensor) -> Tensor:
        """The symmetric matrix with one value for each pair."""
        return _take(values, self._places).view(*values.shape[:-1], self.n, self.n)


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))
