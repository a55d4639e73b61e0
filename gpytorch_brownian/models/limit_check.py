"""Whether the data agree with the limits that a user has stated."""

from copy import deepcopy

import torch
from torch import Tensor

from ..common.boundary import Boundary
from ..kriging.fit import Options, fit_process
from ..kriging.process import Process
from ..kriging.sites import Sites
from ..means import BoundaryMean
from ..numerics.replicates import take_rows

_LOG_EVIDENCE = 10.0
_MATERIAL_SHIFT = 0.1  # Of the outputs' standard deviation.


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
    values = torch.cat([mean._value(boundary, sites.raw) for boundary in mean.boundaries], dim=-1)
    gaps = sites.y * sites.scale + sites.offset - values
    nearest = take_rows(gaps, mean.distance(sites.raw).argmin(-2)).diagonal(dim1=-2, dim2=-1)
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
    # A move away from the nearest run only borrows the weight's shape; it says nothing of a limit.
    toward_the_data = (gaps - shifts).abs() < gaps.abs()
    moved = (better & toward_the_data & (shifts.abs() > _MATERIAL_SHIFT * spread)).any(0)
    return [boundary for boundary, flag in zip(mean.boundaries, moved, strict=True) if flag]
