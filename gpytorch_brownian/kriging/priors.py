"""The default priors of ``objective="map"``, as negative log densities up to a constant.

Each takes the logarithms of one parameter in its natural unit, ``... x entries``, and returns
``...``. They keep small designs from overfitting, and matter little once there is data.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..kernels import GIBFKernel


def _normal(z: Tensor) -> Tensor:
    return z.square().sum(-1) / 2


def lengthscales(u: Tensor) -> Tensor:
    """The inputs are drawn toward a common level, with Student tails for those that are inert."""
    level = u.mean(-1, keepdim=True)
    return 2.5 * ((u - level) / 4).square().log1p().sum(-1) + _normal(level / 2)


def boundary_lengthscales(u: Tensor) -> Tensor:
    """Much firmer: a variance that shrinks toward the limits can mimic the surface's own shape.

    The likelihood then sends lengthscales to infinity, and the intervals become far too narrow.
    """
    level = u.mean(-1, keepdim=True)
    return _normal((u - level) / 1.5) + _normal(level / 0.5)


def noise(u: Tensor) -> Tensor:
    return _normal((u + 4) / 3)


def delta(u: Tensor) -> Tensor:
    """Firmly small, so that the limits hold unless the data gain much by relaxing them."""
    return _normal(u + 8)


def near_one(u: Tensor) -> Tensor:
    """For ``alpha`` and ``eta``. A vanishing ``alpha`` would let the mean ignore a limit."""
    return _normal(u)


class ThetaLayout:
    """What each entry of a GIBF kernel's ``theta`` stands for, and their joint prior.

    Relative to its input's constant term, ``log theta`` is a common level, plus the input's own,
    plus a random walk over the terms that is partly shared between the inputs.

    Attributes:
        inputs: The input of each entry.
        powers: The power of that input's unit which the entry multiplies.
        centre: The prior mean.
    """

    def __init__(self, kernel: GIBFKernel, x: Tensor) -> None:
        entries = [
            (i, n, m)
            for i, m in enumerate(kernel.order)
            for n in (range(m + 2) if kernel.generalized else [m + 1])
        ]
        self.inputs, term, order = torch.tensor(entries, device=x.device).unbind(-1)
        self.powers = (2 * term - (term > order).long()).to(x.dtype)
        # The more inputs there are, the less each is expected to interact with the others.
        self.centre = (2 * term.to(x.dtype) - 3.5 - math.log(x.shape[-1])) * (term > 0)
        if not kernel.generalized:
            return
        free = (term > 0).nonzero().squeeze(-1)
        inputs, term = self.inputs[free], term[free]
        same_input = (inputs[:, None] == inputs).to(x.dtype)
        steps = torch.minimum(term[:, None], term) - 1
        covariance = 3.0**2 + 3.0**2 * same_input + steps * (2.0**2 + 1.5**2 * same_input)
        identity = torch.eye(len(entries), dtype=x.dtype, device=x.device)
        contrasts, root = identity[free] - identity[free - term], torch.linalg.cholesky(covariance)
        self._whitener = torch.linalg.solve_triangular(root, contrasts, upper=False).mT

    def penalty(self, u: Tensor) -> Tensor:
        return _normal((u - self.centre) @ self._whitener.to(u.dtype))


def registered(named_priors: Iterable[tuple[Any, ...]], rank: int) -> Tensor | float:
    """The negative log density of the user's own priors, for each member of the batch."""
    total: Tensor | float = 0.0
    for name, module, prior, read, _ in named_priors:
        value = read(module)
        density = prior.log_prob(value)
        if density.numel() > value.numel():
            raise ValueError(f"{name} has a batch shape. Give all members of a batch one prior.")
        total = total - density.reshape(*density.shape[:rank], -1).sum(-1)
    return total
