"""Predictors that adjust another, point by point, to what is known without a fit."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.sites import Points
from ..numerics.replicates import take_rows
from ..numerics.safe import column_ranges
from .member import GRAIN
from .paths import Paths, normals
from .solver import Moments, Predictor


class Adjustment(NamedTuple):
    """The new mean. The error is ``keep`` times the old, plus independent normal ``features``."""

    mean: Tensor
    keep: Tensor
    features: Tensor


class AdjustedPredictor(Predictor):
    """``base``, with an :class:`Adjustment` at each point."""

    def __init__(self, base: Predictor) -> None:
        self.base, self.sites, self.level, self.nugget = base, base.sites, base.level, base.nugget

    @abstractmethod
    def _adjust(self, points: Points, mean: Tensor, variance: Tensor) -> Adjustment | None:
        """``None`` if none of these points is affected."""

    def predict(self, points: Points, joint: bool) -> Moments:
        mean, spread = moments = self.base.predict(points, joint)
        variance = spread.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) if joint else spread
        if (found := self._adjust(points, mean, variance)) is None:
            return moments
        mean, keep, features = found
        if joint:
            return Moments(mean, spread * (keep * keep.mT) + features @ features.mT)
        return Moments(mean, spread * keep.square() + features.square().sum(-1, keepdim=True))

    def weights(self, points: Points) -> Tensor:
        return self.base.weights(points)

    def loo(self, wanted: Tensor | None = None) -> Moments:
        return self.base.loo(wanted)

    def curvature(self, mean: Tensor) -> Tensor | None:
        return self.base.curvature(mean)

    def errors(self, shape: torch.Size) -> Paths:
        base, draws = self.base.errors(shape), normals(shape, self.width, self.nugget)

        def paths(points: Points) -> Tensor:
            found = self._adjust(points, *self.base.predict(points, False))
            return (
                base(points)
                if found is None
                else base(points) * found.keep + found.features @ draws
            )

        return paths

    @property
    def width(self) -> int:
        """The number of features."""
        return 1


class PinnedPredictor(AdjustedPredictor):
    """Returns each exact run at its own input, where ``base`` smooths its roughness away.

    What ``base`` misses at a site is added there, so the mean keeps its slope.
    """

    def __init__(self, base: Predictor) -> None:
        super().__init__(base)
        sites = self.sites
        self._exact = sites.active * (sites.known + sites.gain == 0)
        self._low, span = column_ranges(sites.x)
        self._grain = GRAIN * span
        self._x = (sites.x - self._low) / self._grain
        self._floor = 1e-8 * sites.spread()  # BoTorch takes the root of a variance, and its slope.

    def _pull(self, points: Points) -> tuple[Tensor, Tensor, Tensor] | None:
        """Each point's nearest site, its share of that site's miss, and whether it is on it."""
        x = (points.x - self._low) / self._grain
        distance, index = torch.cdist(x.detach(), self._x).min(-1)
        if not (distance < 6).any():
            return None
        squares = (x - take_rows(self._x, index)).square().sum(-1, keepdim=True)
        pull = (-squares).exp() * (squares < 36) * take_rows(self._exact, index)
        return index, pull, squares == 0

    def _at(self, index: Tensor) -> Points:
        return self.sites.points.map(lambda tensor: take_rows(tensor, index))

    def _adjust(self, points: Points, mean: Tensor, variance: Tensor) -> Adjustment | None:
        if (found := self._pull(points)) is None:
            return None
        index, pull, on_it = found
        there = mean.detach()
        if (pull * ~on_it).any():
            there = there.where(on_it, self.base.predict(self._at(index), False).mean)
        mean = mean + pull * (take_rows(self.sites.y, index) - there)
        return Adjustment(mean, 1 - pull, pull * self._floor)

    def weights(self, points: Points) -> Tensor:
        weights = self.base.weights(points)
        if (found := self._pull(points)) is None:
            return weights
        index, pull, on_it = found
        own = index.unsqueeze(-1) == torch.arange(self.sites.size, device=index.device)
        there = weights.detach().where(on_it, self.base.weights(self._at(index)))
        return weights + pull * (own.to(weights) - there)
