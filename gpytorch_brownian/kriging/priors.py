"""The default priors of ``objective="map"``, as negative log densities up to a constant.

Each takes the logarithms of one parameter in its natural unit, ``... x entries``, and returns
``...``. They keep small designs from overfitting, and matter little once there is data.
"""

import math
from collections.abc import Iterable

import torch
from gpytorch import Module
from gpytorch.priors import Prior
from torch import Tensor

from ..kernels import GIBFKernel

T = dict(
    ls_sd=1.5,
    ls_df=4.0,
    ls_mean=2.0,
    th_level=3.0,
    th_in=2.0,
    th_term=2.0,
    th_own=1.5,
    th_grow=2.0,
    th_c=0.0,
    th_dim=1.0,
    eta=1.0,
)


def _student(z: Tensor, dof: float) -> Tensor:
    return (z.square() / dof).log1p().sum(-1) * ((dof + 1) / 2)


def lengthscales(u: Tensor) -> Tensor:
    level = u.mean(-1, keepdim=True)
    return (
        _student((u - level) / T["ls_sd"], T["ls_df"]) + (level / T["ls_mean"]).square().sum(-1) / 2
    )


def noise(u: Tensor) -> Tensor:
    return ((u + 4) / 3).square().sum(-1) / 2


def delta(u: Tensor) -> Tensor:
    return ((u + 5) / 3).square().sum(-1) / 2


def eta(u: Tensor) -> Tensor:
    return (u / T["eta"]).square().sum(-1) / 2


class ThetaLayout:
    """What each entry of a GIBF kernel's ``theta`` stands for, and their joint prior."""

    def __init__(self, kernel: GIBFKernel, x: Tensor) -> None:
        entries = [
            (i, n, m)
            for i, m in enumerate(kernel.order)
            for n in (range(m + 2) if kernel.generalized else [m + 1])
        ]
        self.inputs, term, order = torch.tensor(entries, device=x.device).unbind(-1)
        self.powers = (2 * term - (term > order).long()).to(x.dtype)
        self.centre = (
            (term - 1) * T["th_grow"] + T["th_c"] - T["th_dim"] * math.log(x.shape[-1])
        ).to(x.dtype) * (term > 0)
        free = (term > 0).nonzero().squeeze(-1)
        inputs, term = self.inputs[free], term[free].to(x.dtype)
        same_input = (inputs[:, None] == inputs).to(x.dtype)
        walk = torch.minimum(term[:, None], term) - 1
        covariance = T["th_level"] ** 2 + T["th_in"] ** 2 * same_input
        covariance = covariance + walk * (T["th_term"] ** 2 + T["th_own"] ** 2 * same_input)
        # Each theta counts relative to the constant term of its input.
        contrast = torch.eye(len(entries), dtype=x.dtype, device=x.device)
        contrast = (
            contrast[free] - contrast[free - term.long()] * kernel.generalized
            if kernel.generalized
            else contrast
        )
        self._whitener = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance), contrast, upper=False
        ).mT

    def penalty(self, u: Tensor) -> Tensor:
        return ((u - self.centre) @ self._whitener).square().sum(-1) / 2


def registered(
    found: Iterable[tuple[str, Module, Prior, object, object]], rank: int
) -> Tensor | float:
    """The negative log density of the user's own priors, for each member of the batch."""
    total: Tensor | float = 0.0
    for name, module, prior, read, _ in found:
        value = read(module)  # type: ignore[operator]
        density = prior.log_prob(value)
        if density.numel() > value.numel():
            raise ValueError(f"{name} has a batch shape. Give all members of a batch one prior.")
        total = total - density.reshape(*density.shape[:rank], -1).sum(-1)
    return total
