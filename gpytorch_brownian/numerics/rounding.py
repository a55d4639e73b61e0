"""Make inputs that differ only by rounding equal."""

import torch
from torch import Tensor

from .replicates import first_equal_row, take_rows

_SINGLE = torch.finfo(torch.float32).eps


def _gaps(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each column's order, the gaps in it, which of those are rounding, and its range."""
    values, order = x.sort(dim=-2, stable=True)
    gaps, size = values.diff(dim=-2), torch.maximum(values[..., 1:, :], -values[..., :-1, :])
    # A fraction that single precision holds exactly has most likely been through it.
    single = (values.float() == values) & (values != values.round())
    single = (single[..., 1:, :] | single[..., :-1, :]) & (gaps <= 2 * _SINGLE * size)
    rounding = single | (gaps <= 4 * torch.finfo(torch.float64).eps * size)
    return order, gaps, rounding, values[..., -1:, :] - values[..., :1, :]


def levels(x: Tensor) -> Tensor:
    """For each entry, the rank of its value in its column. Values apart by rounding share one."""
    order, gaps, rounding, span = _gaps(x)
    constant = rounding.all(-2, keepdim=True) & (span <= 4 * _SINGLE * x.abs().amax(-2, True))
    same = constant | (gaps <= 1e-10 * span) | (rounding & (gaps <= 1e-5 * span))
    ranks = torch.cat([torch.zeros_like(order[..., :1, :]), (~same).cumsum(-2)], dim=-2)
    return torch.empty_like(ranks).scatter_(-2, order, ranks)


def snap(x: Tensor) -> Tensor:
    """A row that all but repeats an earlier one takes its values, and so does a constant column."""
    ranks, plain = levels(x.detach()), x.detach()
    moved = take_rows(plain, first_equal_row(ranks))
    moved = torch.where((ranks == 0).all(-2, keepdim=True), plain[..., :1, :], moved)
    return moved + (x - plain) if x.requires_grad else moved
