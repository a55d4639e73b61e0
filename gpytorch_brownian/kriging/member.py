"""What a process can learn besides its kernel, and the predictor that allows for it."""

import torch
from torch import Tensor, nn

from ..common.parameters import ParameterModule
from ..common.search import Context, Search, normal
from ..data.sites import Points, Sites
from ..numerics.safe import column_ranges, positive_or_one, squared_distance
from .paths import Paths, ripples
from .process import Process
from .shared import SharedPredictor
from .solver import Moments, Predictor, Solver
from .warps import InputWarp, OutputWarp

#: Roughness is independent beyond this share of the inputs' ranges, which is well above rounding.
GRAIN = 1e-5


class Roughness(ParameterModule):
    """A variance that is independent from input to input, but is the same in a run made again.

    It is a share of ``unit``, the field's own variance over the sites. Noisy sites have none, as
    the two cannot be told apart.
    """

    unit: Tensor
    _batched_buffers = ("unit",)

    def __init__(self, sites: Sites) -> None:
        super().__init__()
        self.batch_shape = sites.batch_shape
        self.raw_log_roughness = nn.Parameter(sites.y.new_full((*self.batch_shape, 1, 1), -3.0))
        self.register_buffer("unit", torch.zeros_like(self.raw_log_roughness))

    def _search(self, name: str, context: Context) -> Search:
        search = Search(log=False, limits=(-30.0, 3.0), centre=-3.0, together=4.0)
        search.penalty = lambda u: normal((u + 4) / 2.5)
        return search

    def forward(self, sites: Sites) -> Tensor:
        return self.raw_log_roughness.exp() * (sites.known.amax(-2, keepdim=True) == 0)


#: What a member can have besides its kernel. The names are part of the file format.
ADDITIONS = {"roughness": Roughness, "input_warp": InputWarp, "output_warp": OutputWarp}


class MemberPredictor(Predictor):
    """Solves on the warped sites, with the roughness as noise, and answers on the model's scale.

    The means and variances are those of the unwarped field. The correlations stay as they are.
    If the process was fitted to the ``first`` sites, those decide whether it has roughness.
    """

    def __init__(
        self, process: Process, sites: Sites, solver: Solver, first: Sites | None = None
    ) -> None:
        self.process, self.sites = process, sites
        self.curve = (
            None
            if process.output_warp is None
            else process.output_warp.curve(sites, process.shared)
        )
        seen, self._slopes = process.warped(sites, self.curve)
        self._rough = None
        if process.roughness is not None:
            self._rough = process.roughness(first or sites) * process.roughness.unit
            seen = seen._replace(known=seen.known + self._rough)
        self.base = (SharedPredictor if process.shared else solver.predictor)(process, seen)
        self._rough = None if self._rough is None else self._rough * self.base.gain
        self.level, self.nugget = self.base.level, self.base.nugget
        self._grain = GRAIN * column_ranges(sites.x)[1]

    def roughness(self) -> Tensor:
        """Its variance at a typical site, as ``batch x 1 x 1``."""
        rough = torch.zeros_like(self.nugget) if self._rough is None else self._rough
        return rough if self._slopes is None else rough * self.sites.average(self._slopes**-2)

    def _seen(self, points: Points) -> Points:
        warp = self.process.input_warp
        return points if warp is None else Points(warp(points.x), points.raw)

    def _latent(self, points: Points, joint: bool) -> Moments:
        mean, spread = self.base.predict(self._seen(points), joint)
        if self._rough is None:
            return Moments(mean, spread)
        if not joint:
            return Moments(mean, spread + self._rough)
        x = points.x / self._grain
        return Moments(
            mean, spread.addcmul((-squared_distance(x, x).clamp_max(100)).exp(), self._rough)
        )

    def predict(self, points: Points, joint: bool) -> Moments:
        mean, spread = self._latent(points, joint)
        if self.curve is None:
            return Moments(mean, spread)
        before = spread.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) if joint else spread
        mean, variance = self.curve.moments(mean, before)
        if not joint:
            return Moments(mean, variance)
        stretch = _stretch(variance, before)
        return Moments(mean, spread * (stretch * stretch.mT))

    def weights(self, points: Points) -> Tensor:
        weights = self.base.weights(self._seen(points))
        if self.curve is None or self._slopes is None:
            return weights
        return self.curve.slope(*self._latent(points, False)) * weights * self._slopes.mT

    def loo(self, wanted: Tensor | None = None) -> Moments:
        mean, variance = self.base.loo(wanted)
        if self.curve is None:
            return Moments(mean, variance)
        known = variance.isfinite()
        mean, variance = self.curve.moments(mean, variance.where(known, 0.0))
        return Moments(mean, variance.where(known, torch.inf))

    def curvature(self, mean: Tensor) -> Tensor | None:
        return None if self.curve is None else self.curve.curvature(mean)

    def errors(self, shape: torch.Size) -> Paths:
        smooth, white = self.base.errors(shape), ripples(self.sites.x, shape)

        def paths(points: Points) -> Tensor:
            error = smooth(self._seen(points))
            error = error if self._rough is None else error + self._rough.sqrt() * white(points)
            if self.curve is None:
                return error
            mean, variance = self._latent(points, False)
            return error * _stretch(self.curve.moments(mean, variance)[1], variance)

        return paths


def _stretch(after: Tensor, before: Tensor) -> Tensor:
    return (after / positive_or_one(before)).clamp_min(torch.finfo(after.dtype).tiny).sqrt()
