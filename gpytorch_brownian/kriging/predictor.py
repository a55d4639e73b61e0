"""Predictions, weights and leave-one-out errors from one factorisation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .process import Process, noise_level
from .sites import Points, Sites, fold, unfold
from .system import KrigingSystem, project
from .trend import Trend

_DIFFUSE = 1e7
_BLOCK = 2**22  # Points times sites times inputs that are handled at once.


class Moments(NamedTuple):
    """A mean (``... x m x 1``), and either variances like it or an ``m x m`` covariance."""

    mean: Tensor
    spread: Tensor


class Predictor(ABC):
    """A solved model, on the model's scale. Its parameters are frozen."""

    sites: Sites
    #: The likelihood's noise parameter, as ``batch x 1 x 1``.
    level: Tensor | None
    #: The mean variance that was added to the diagonal against rounding, as ``batch x 1 x 1``.
    nugget: Tensor

    def noise(self) -> Tensor:
        """The noise variance of each site."""
        return self.sites.noise(self.level)

    @abstractmethod
    def predict(self, points: Points, joint: bool) -> Moments:
        """The posterior at ``points``, which have at least the batch dimensions of the sites."""

    @abstractmethod
    def weights(self, points: Points) -> Tensor:
        """The ``... x m x n`` weights that the mean gives to the sites."""

    @abstractmethod
    def loo(self) -> Moments:
        """Each site's observation predicted from the others; the variance includes its noise."""

    def in_blocks(self, fn: Callable[[Points], Tensor], points: Points) -> Tensor:
        """Apply a pointwise function to a few points at a time, so that memory stays bounded."""
        batch = self.sites.batch_shape
        x, raw = points.map(lambda tensor: fold(tensor, len(batch)))
        size = max(64, _BLOCK // (batch.numel() * self.sites.size * (x.shape[-1] + 4)))
        blocks = map(Points, x.split(size, dim=-2), raw.split(size, dim=-2))
        return unfold(torch.cat([fn(block) for block in blocks], dim=-2), points.x, len(batch))

    def marginals(self, points: Points) -> Moments:
        """Means and variances, for any number of points."""

        def both(block: Points) -> Tensor:
            return torch.cat(torch.broadcast_tensors(*self.predict(block, False)), dim=-1)

        return Moments(*self.in_blocks(both, points).split(1, dim=-1))


class Projection(NamedTuple):
    """What prediction at some points needs, with one row for each point."""

    cross: Tensor  #: Covariances with the sites, at unit amplitude.
    coordinates: Tensor  #: The trend's basis.
    whitened: Tensor  #: What the sites explain of the field, beyond the trend.


class KrigingPredictor(Predictor):
    """Universal kriging. The variance includes the trend's uncertainty, and the nugget."""

    def __init__(self, process: Process, sites: Sites) -> None:
        self.process, self.sites = process, sites
        self.level = noise_level(process.likelihood)
        self.covariance = process.covariance()
        self.amplitude = self.covariance.amplitude(sites.y)
        self.trend = Trend(process.trend, sites)
        frame = self.trend.frame
        gram = self.covariance.gram(sites.x)
        self._magnitude = self.covariance.magnitude(gram, frame.shape[-1] > 0)
        noise = self.noise() / self.amplitude
        self.system = system = KrigingSystem(gram, noise, self._magnitude, frame, sites.mask)
        self.nugget = self.amplitude * system.relative_nugget * self._magnitude.mean(-2, True)
        self.rank = system.root.dim() - 2
        self.residual = (sites.y - process.prior_mean(sites.points, sites)) * sites.active
        rows = fold(self.residual.mT, self.rank)
        self._dual = unfold(system.finish(system.whiten(rows)), self.residual.mT, self.rank).mT
        self._on_frame = system.matrix @ frame
        self._within_frame = frame.mT @ self._on_frame
        self._coefficients = frame.mT @ self.residual - self._on_frame.mT @ self._dual

    def _project(self, points: Points) -> Projection:
        """In the folded layout."""
        points = points.map(lambda tensor: fold(tensor, self.rank))
        cross = self.covariance.cross(points.x, self.sites.x)
        coordinates = self.trend.coordinates(points)
        whitened = self.system.whiten(cross - coordinates @ self._on_frame.mT)
        return Projection(cross, coordinates.expand(*whitened.shape[:-1], -1), whitened)

    def _weights(self, projection: Projection) -> Tensor:
        """In the folded layout."""
        return projection.coordinates @ self.trend.frame.mT + self.system.finish(
            projection.whitened
        )

    def _moments(self, points: Points, projection: Projection, joint: bool) -> Moments:
        frame = self.trend.frame
        # The error of the trend's own estimate contributes -(g t' + t g').
        t = projection.cross @ frame - projection.coordinates @ self._within_frame / 2
        cross, g, whitened, t = (unfold(part, points.x, self.rank) for part in (*projection, t))
        mean = cross @ self._dual + g @ self._coefficients
        mean = mean + self.process.prior_mean(points, self.sites)
        if joint:
            prior = self.covariance.gram(points.x)
            own = prior.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
            shared = g @ t.mT
            spread = prior - shared - shared.mT - whitened @ whitened.mT
            variance = spread.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        else:
            own = self.covariance.diagonal(points.x)
            variance = own - (2 * g * t).sum(-1, True) - whitened.square().sum(-1, True)
        # Like the sites, new points get the nugget: it keeps the covariance definite.
        typical = self._magnitude.mean(-2, keepdim=True)
        floor = self.system.relative_nugget * (own + typical * (1.0 if frame.shape[-1] else 1e-10))
        lift = floor + (-variance).clamp_min(0)
        spread = spread + torch.diag_embed(lift.squeeze(-1)) if joint else variance + lift
        return Moments(mean, spread * self.amplitude)

    def predict(self, points: Points, joint: bool) -> Moments:
        return self._moments(points, self._project(points), joint)

    def weights(self, points: Points) -> Tensor:
        return unfold(self._weights(self._project(points)), points.x, self.rank)

    def loo(self) -> Moments:
        diagonal = self.system.precision().diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        # A site that the trend cannot do without is not predictable from the others.
        essential = self.trend.frame.square().sum(-1, keepdim=True) > 1 - 1e-10
        inverse = torch.where(essential | (self.sites.active == 0), 0.0, 1 / diagonal)
        variance = (inverse * self.amplitude).masked_fill(essential, torch.inf)
        return Moments(self.sites.y - self._dual * inverse, variance)

    def diffuse_prior(self, process: Process, points: Points) -> Moments:
        """The prior of the live ``process`` at ``points``, with a wide trend for the flat one."""
        covariance = process.covariance()
        gram = covariance.gram(points.x).to(self.sites.y)
        here = self.sites._replace(x=points.x.to(gram), raw=points.raw.to(gram))
        frame = Trend(process.trend, here._replace(active=torch.ones_like(here.x[..., :1]))).frame
        nugget = self.system.relative_nugget * covariance.magnitude(gram, frame.shape[-1] > 0)
        gram = gram + torch.diag_embed(nugget.squeeze(-1).expand(gram.shape[:-1]))
        width = _DIFFUSE * self.loo().spread.nan_to_num(posinf=0.0).amax(-2, keepdim=True)
        mean = torch.zeros_like(gram[..., :1]) + process.prior_mean(points, self.sites)
        # Centred on the estimated trend, the prior needs less width.
        mean = mean + self.trend.coordinates(here.points) @ (self.trend.frame.mT @ self.residual)
        return Moments(mean, project(gram * covariance.amplitude(gram), frame, width))
