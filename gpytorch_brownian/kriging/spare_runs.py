"""The least variance of a design that has few runs to spare, beyond those that a plane needs."""

import torch
from torch import Tensor

from ..data.sites import Points, Sites
from ..numerics.rounding import levels
from ..numerics.safe import positive_or_one
from .adjusted import AdjustedPredictor, Adjustment
from .solver import Predictor

_AT_RUNS = 1e-6  # The variance, over the outputs', that the widening may add at a run.


def doubted_share(sites: Sites) -> Tensor:
    """1 at ``d + 1`` runs, and 0 from three times as many, as ``batch x 1 x 1``."""
    runs = sites.active.sum(-2, keepdim=True)
    if runs.min() >= 3 * (sites.x.shape[-1] + 1):  # This spares a large design the sorting.
        return torch.zeros_like(runs)
    terms = 1 + (levels(sites.x.detach()).amax(-2, keepdim=True) > 0).sum(-1, keepdim=True)
    return (3 - runs / terms).clamp(0, 1) / (1 + (runs - terms).abs())


def _unexplained(sites: Sites) -> Tensor:
    """The variance of the outputs about their best line in one input, which few runs do settle."""
    x, y = (values - sites.average(values) for values in (sites.x, sites.y))
    explained = sites.average(x * y).square() / positive_or_one(sites.average(x.square()))
    return (sites.average(y.square()) - explained.amax(-1, keepdim=True)).clamp_min(0)


class SpareRunsPredictor(AdjustedPredictor):
    """Scales the covariance, until the mean variance at the ``probes`` is the least allowed.

    A plane passes through any ``d + 1`` runs, and by chance near a few more. A fit then takes the
    output for a plane, and is sure of it. Noise is never magnified, nor is rounding.
    """

    def __init__(self, base: Predictor, probes: Points) -> None:
        super().__init__(base)
        sites, tiny = self.sites, torch.finfo(self.sites.y.dtype).tiny
        own = base.marginals(probes).spread.mean(-2, keepdim=True)
        at_runs = base.nugget + sites.average(base.noise())
        wanted = doubted_share(sites).square() * _unexplained(sites) / own.clamp_min(tiny)
        allowed = 1 + _AT_RUNS * sites.spread().square() / at_runs.clamp_min(tiny)
        self._keep = wanted.minimum(allowed).clamp_min(1).sqrt()
        self.nugget = base.nugget * self._keep.square()  # Rounding grows with the covariance.

    @property
    def width(self) -> int:
        return 0

    def _adjust(self, points: Points, mean: Tensor, variance: Tensor) -> Adjustment:
        return Adjustment(mean, self._keep, mean[..., :0])
