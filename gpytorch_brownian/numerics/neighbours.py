"""Nearest neighbours, from SciPy's k-d tree. Nothing here has a batch or a gradient."""

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .replicates import sort_rows


def shuffled(x: Tensor) -> Tensor:
    """A random order of the rows of ``x``, which does not depend on the order they come in."""
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device="cpu")
    return sort_rows(x)[order.to(x.device)]


class Tree:
    """Finds the nearest of the ``n x d`` rows ``x``. The search runs on the host."""

    def __init__(self, x: Tensor) -> None:
        self._tree, self.device = KDTree(x.numpy(force=True), 32, balanced_tree=False), x.device

    def nearest(self, points: Tensor, count: int) -> Tensor:
        """For each point, the indices of ``count`` rows, the nearest first."""
        _, index = self._tree.query(points.numpy(force=True), count)
        return torch.as_tensor(index, dtype=torch.long, device=self.device).view(-1, count)

    def ranks(self) -> Tensor:
        """Each row's place in an order that keeps near rows together."""
        return torch.as_tensor(self._tree.indices.argsort(), device=self.device)


def nearest_earlier(x: Tensor, rows: Tensor, count: int) -> Tensor:
    """For each of the ascending ``rows`` of ``x``, the ``count`` nearest rows that come before it.

    The first of ``rows`` must be at least ``count``.
    """
    found = []
    while len(rows):
        # Half of this tree's rows or more come before any that are looked up in it.
        size = min(len(x), 2 * int(rows[0]))
        here, rows = rows[rows < size], rows[rows >= size]
        tree, wanted = Tree(x[:size]), min(size, 3 * count)
        while True:
            index = tree.nearest(x[here], wanted)
            later = index >= here.unsqueeze(-1)
            if (wanted - later.sum(-1) >= count).all():
                break
            wanted = min(size, 2 * wanted)
        found.append(index.gather(-1, later.byte().argsort(dim=-1, stable=True)[:, :count]))
    return torch.cat(found)
