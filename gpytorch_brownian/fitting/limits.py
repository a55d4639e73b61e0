"""Whether the data agree with the limits that a user has stated."""

from copy import deepcopy

import torch
from torch import Tensor

from ..common.boundary import Boundary
from ..data.sites import Sites
from ..kernels import BoundaryScaleKernel
from ..kriging.process import Process
from ..means import BoundaryMean
from ..numerics.replicates import take_rows
from .fit import Options, fit_process

_SAME_VALUE = 1e-6  # Of the outputs' standard deviation.
_LOG_EVIDENCE = 10.0
_MATERIAL_SHIFT = 0.1  # Of the outputs' standard deviation.


@torch.no_grad()
def exact_reach(
    kernel: BoundaryScaleKernel, mean: BoundaryMean, sites: Sites
) -> tuple[Tensor, Sites]:
    """A limit is exact, unless a run without noise lies on its boundary and disagrees.

    Returns:
        The taper's reach. And the sites, less those that only repeat an exact limit, and have no
        variance to be fitted by.
    """
    assert kernel.reach is not None
    on_boundary = kernel.distance(sites.raw.to(kernel.reach)) == 0
    if not on_boundary.any():
        return kernel.reach, sites
    on_boundary = on_boundary & (sites.known == 0) & (sites.gain == 0)
    tolerance = _SAME_VALUE * sites.spread() * sites.scale
    disagrees = (on_boundary & (_gaps(mean, sites).abs() > tolerance)).any(-1, keepdim=True)
    reach = kernel.reach * ~(on_boundary & disagrees).any(-2, keepdim=True)
    implied = (on_boundary & (reach > 0)).any(-1, keepdim=True)
    return reach, sites._replace(active=sites.active * ~implied)


def _gaps(mean: BoundaryMean, sites: Sites) -> Tensor:
    """Each site's output minus each boundary's value there."""
    return sites.y * sites.scale + sites.offset - mean._values(sites.raw)


@torch.no_grad()
def _shifted(process: Process, sites: Sites) -> Process:
    """The process with offsets that start where each limit meets its nearest run."""
    process = deepcopy(process).to(sites.y.dtype)
    mean = process.mean_module
    assert isinstance(mean, BoundaryMean)
    nearest = take_rows(_gaps(mean, sites), mean.distance(sites.raw).argmin(-2))
    nearest = nearest.diagonal(dim1=-2, dim2=-1)
    mean.raw_shift = torch.nn.Parameter(nearest.clone())
    return process


def contradicted(process: Process, loss: Tensor, sites: Sites, options: Options) -> list[Boundary]:
    """The boundaries whose values the data would much rather move.

    The paper reads this off ``delta``, but a fit can evade a wrong limit through ``eta`` or
    ``alpha`` as well. So the model is fitted again with the values free, and compared with
    ``loss``.
    """
    start = _shifted(process, sites)
    result = fit_process(start, sites, options)
    spread = (sites.spread() * sites.scale).reshape(-1, 1)
    better = (loss - result.loss).reshape(-1, 1) > _LOG_EVIDENCE
    shifts = result.process.get_parameter("mean_module.raw_shift")
    gaps = start.get_parameter("mean_module.raw_shift").view_as(shifts)
    # A true limit may be approached steeply, or lend its weight's shape to the fit. So only a move
    # that goes most of the way to the nearest run counts.
    toward_the_data = (gaps - shifts).abs() < gaps.abs() / 3
    moved = (better & toward_the_data & (shifts.abs() > _MATERIAL_SHIFT * spread)).any(0)
    assert isinstance(process.mean_module, BoundaryMean)
    return [b for b, flag in zip(process.mean_module.boundaries, moved, strict=True) if flag]
