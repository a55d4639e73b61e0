"""Whether the data agree with the limits that a user has stated."""

from copy import deepcopy

import torch
from torch import Tensor

from ..common.boundary import Boundary
from ..kernels import BoundaryScaleKernel
from ..kriging.fit import Options, fit_process
from ..kriging.process import Process
from ..kriging.sites import Sites
from ..means import BoundaryMean
from ..numerics.replicates import take_rows

_SAME_VALUE = 1e-6  # Of the outputs' standard deviation.
_LOG_EVIDENCE = 10.0
_MATERIAL_SHIFT = 0.1  # Of the outputs' standard deviation.


@torch.no_grad()
def taper(kernel: BoundaryScaleKernel, mean: BoundaryMean, sites: Sites) -> Tensor | None:
    """Make each limit exact, unless a run without noise lies on its boundary and disagrees.

    Returns:
        The sites that then only repeat a limit, and have no variance to be fitted by; or ``None``.
    """
    raw = sites.raw.to(kernel.raw_delta)
    on_boundary = (kernel.distance(raw) == 0) & (sites.known == 0) & (sites.gain == 0)
    tolerance = _SAME_VALUE * sites.spread() * sites.scale
    disagrees = (on_boundary & (_gaps(mean, sites).abs() > tolerance)).any(-1, keepdim=True)
    kernel._taper_to(raw, ~(on_boundary & disagrees).any(-2, keepdim=True))
    assert kernel.reach is not None
    implied = (on_boundary & (kernel.reach > 0)).any(-1, keepdim=True)
    return implied if implied.any() else None


def _gaps(mean: BoundaryMean, sites: Sites) -> Tensor:
    """Each site's output minus each boundary's value there."""
    values = torch.cat([mean._value(boundary, sites.raw) for boundary in mean.boundaries], dim=-1)
    return sites.y * sites.scale + sites.offset - values


class _ShiftedMean(BoundaryMean):
    """A boundary mean that learns an offset to each boundary's value."""

    def _value(self, boundary: Boundary, x: Tensor) -> Tensor:
        k = self.boundaries.index(boundary)
        return super()._value(boundary, x) + self.raw_shift[..., k, None, None]


@torch.no_grad()
def _shifted(process: Process, sites: Sites) -> Process:
    """The process with offsets that start where each limit meets its nearest run."""
    process = deepcopy(process).to(sites.y.dtype)
    mean = process.mean_module
    assert isinstance(mean, BoundaryMean)
    nearest = take_rows(_gaps(mean, sites), mean.distance(sites.raw).argmin(-2))
    nearest = nearest.diagonal(dim1=-2, dim2=-1)
    mean.__class__ = _ShiftedMean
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
    mean = result.process.mean_module
    assert isinstance(mean, _ShiftedMean)
    spread = (sites.spread() * sites.scale).reshape(-1, 1)
    better = (loss - result.loss).reshape(-1, 1) > _LOG_EVIDENCE
    gaps, shifts = (
        start.get_parameter("mean_module.raw_shift").view_as(mean.raw_shift),
        mean.raw_shift,
    )
    # A true limit may be approached steeply, or lend its weight's shape to the fit. So only a move
    # that goes most of the way to the nearest run counts.
    toward_the_data = (gaps - shifts).abs() < gaps.abs() / 3
    moved = (better & toward_the_data & (shifts.abs() > _MATERIAL_SHIFT * spread)).any(0)
    return [boundary for boundary, flag in zip(mean.boundaries, moved, strict=True) if flag]
