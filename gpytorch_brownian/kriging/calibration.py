"""Factors on a kriging variance, which takes both its parameters and its kernel to be right."""

import torch
from torch import Tensor

from ..common.batching import slots
from ..kernels import FBFKernel, GIBFKernel
from .predictor import Predictor
from .process import Process
from .sites import Sites

_VARIANCE_PER_PARAMETER = 3.0  # Chosen for the coverage of the scoreboard's tuning problems.
_LARGEST_FACTOR = 4.0


def variance_factor(process: Process, sites: Sites) -> Tensor:
    """``1 + 3 parameters / sites``, as ``batch x 1``.

    The count leaves out the amplitude, and the parameters that only repeat it.
    """
    count = -1
    for module in (process.covar_module, process.mean_module):
        for slot in () if module is None else slots(module):
            if slot.tensor.requires_grad:
                count += slot.event_shape.numel()
                if isinstance(slot.owner, GIBFKernel):
                    count -= len(slot.owner.order)
                elif isinstance(slot.owner, FBFKernel) and slot.name == "raw_lengthscale":
                    count -= 1
    return 1 + _VARIANCE_PER_PARAMETER * max(count, 0) / sites.active.sum(-2)


def loo_factor(predictor: Predictor) -> Tensor:
    """The factor, at least 1, on the field's variance that the leave-one-out errors call for.

    It brings their mean square, in units of their own variance, down to 1. It is ``batch x 1``.
    """
    sites, noise = predictor.sites, predictor.noise()
    mean, variance = predictor.loo()
    squares, field = (sites.y - mean).square(), (variance - noise).clamp_min(0)
    low = torch.ones_like(sites.average(squares))
    high = low * _LARGEST_FACTOR
    for _ in range(30):
        middle = (low * high).sqrt()
        short = sites.average((squares / (middle * field + noise)).nan_to_num(0.0)) > 1
        low, high = middle.where(short, low), high.where(short, middle)
    return low.squeeze(-1)
