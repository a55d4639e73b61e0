"""A solved model: what its predictor says of the sites, for the user's runs and in their units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..common.inputs import Runs, Table, as_variances, outputs_from_batch
from ..common.memory import require_memory
from ..data.columns import Columns
from ..data.dataset import Dataset
from ..data.noise import run_noise
from ..data.placement import Placement
from ..data.scaling import Scaling
from ..data.sites import Points
from ..kriging.local import JOINT_POINTS
from ..kriging.solver import Moments, Predictor
from ..kriging.warps import OutputWarp
from ..likelihoods.robust_nugget import check_perturbation
from ..numerics.safe import positive_or_one, safe_sqrt
from .posterior import half_width, normal
from .results import LeaveOneOut, Prediction

_EAGER_ENTRIES = 2**21  # Larger covariances are computed only if they are asked for.
_EAGER_POINTS = 512


def error_sizes(placement: Placement, scaling: Scaling, perturbation: str) -> Tensor:
    """How large an error of unit size is at each site, on the warped scale."""
    check_perturbation(perturbation)
    sites = placement.sites
    if perturbation == "additive":
        return torch.ones_like(sites.active)
    return scaling.relative_errors(sites.raw, sites.y)


def rc_penalty(placement: Placement, scaling: Scaling, perturbation: str) -> Tensor:
    """What a site's squared weight adds to the squared rc-value."""
    return error_sizes(placement, scaling, perturbation).square() / placement.replicates


class Solution(NamedTuple):
    """Everything that prediction needs, frozen."""

    predictor: Predictor
    placement: Placement
    scaling: Scaling
    data: Dataset
    likelihood: Likelihood
    inputs: Columns
    local: bool  #: Whether covariances between points, and leaving out every site, are dear.
    #: The known variances of new runs, on the warped scale, if they are not the typical ones.
    own_variances: Tensor | None = None

    def points(self, X: Table) -> Points:
        like, batch = self.data.first.X, self.data.batch_shape
        X = self.inputs.read(X, "X", like)
        if any(1 != a != b != 1 for a, b in zip(X.shape[-3::-1], batch[::-1], strict=False)):
            raise ValueError(
                f"X has shape {tuple(X.shape)}, which does not fit the model's batch shape "
                f"{tuple(batch)}."
            )
        return self.scaling.points(X[(None,) * (len(batch) + 2 - X.dim())])

    def typical_variances(self) -> Tensor | None:
        """The mean of ``train_Yvar`` on the warped scale, in the solver's layout."""
        first = self.data.first
        if self.own_variances is not None:
            return self.own_variances
        return None if first.Yvar is None else self.scaling.warped(first)[1].mean(-2, True)  # type: ignore[union-attr]

    def _noise(self, points: Points, mean: Tensor, noise: bool | Tensor) -> Tensor | None:
        scaling, level = self.scaling, self.predictor.level
        if torch.is_tensor(noise):
            like = outputs_from_batch(mean, scaling.num_outputs)
            return (
                scaling.outputs(as_variances(noise, "observation_noise", like)) / scaling.scale**2
            )
        if not noise:
            return None
        known, gain = run_noise(self.likelihood, points.raw, mean, scaling)
        if (typical := self.typical_variances()) is not None:
            known = known + typical / scaling.scale.square()
        return known if level is None else known + gain * level

    def gaussian(
        self, points: Points, observation_noise: bool | Tensor, marginal: bool = False
    ) -> GPyTorchPosterior:
        """The posterior before the outcome transform's warps are undone."""
        predictor, scaling, dtype = self.predictor, self.scaling, self.data.first.Y.dtype
        count = points.x.shape[-2]
        sets = max(points.x.shape[:-2].numel(), predictor.sites.y.shape[:-2].numel())
        most = JOINT_POINTS if self.local else _EAGER_POINTS
        joint = not marginal and 1 < count <= most and count**2 * sets <= _EAGER_ENTRIES
        mean, spread = predictor.predict(points, True) if joint else predictor.marginals(points)
        noise, tracked = self._noise(points, mean, observation_noise), torch.is_grad_enabled()

        def finish(spread: Tensor, is_matrix: bool) -> Tensor:
            if noise is not None:
                spread = spread + (torch.diag_embed(noise.squeeze(-1)) if is_matrix else noise)
            return (spread * scaling.scale.square()).to(dtype)

        def covariance() -> Tensor:
            work, way_on = f"The covariance of {count} points", "Ask for fewer, or use predict."
            require_memory(24 * count**2 * sets, mean.device, work, way_on)
            with torch.set_grad_enabled(tracked):
                return finish(predictor.predict(points, True).spread, True)

        moments = Moments((mean * scaling.scale + scaling.offset).to(dtype), finish(spread, joint))
        deferred = None if joint or count == 1 else covariance
        return GPyTorchPosterior(normal(moments, scaling.num_outputs, deferred))

    def unwarped(self, posterior: Any, x: Tensor) -> Any:
        for warp in reversed(self.scaling.warps):
            posterior = warp.untransform_posterior(posterior, X=x)
        return posterior

    def _moments(self, gaussian: GPyTorchPosterior, X: Tensor) -> tuple[Tensor, Tensor]:
        """The means and variances in the user's units; by quadrature, if a warp knows none."""
        try:
            posterior = self.unwarped(gaussian, self.scaling.training_inputs(X))
            return posterior.mean, posterior.variance
        except NotImplementedError:
            mean, sd = gaussian.mean, safe_sqrt(gaussian.variance)
            nodes, weights = map(mean.new_tensor, np.polynomial.hermite_e.hermegauss(48))
            values = [self.scaling.unwarped(Runs(X, mean + z * sd)).Y for z in nodes]
            samples, weights = torch.stack(values, dim=-1), weights / weights.sum()
            mean = samples @ weights
            return mean, (samples - mean.unsqueeze(-1)).square() @ weights

    def _ends(self, mean: Tensor, sd: Tensor, z: float) -> list[Tensor]:
        """Under a learned warp, those of the shifted log-normal with this mean and sd."""
        scaling, level = self.scaling, self.scaling.outputs(mean)
        curvature = self.predictor.curvature((level - scaling.offset) / scaling.scale)
        if curvature is None:
            return [mean - z * sd, mean + z * sd]
        # Outputs that span decades of one sign keep to that sign.
        side = OutputWarp.logarithm(self.predictor.sites).sign()
        bend = curvature / scaling.scale
        least = positive_or_one(side * level).reciprocal()
        bend = torch.where(side * level > 0, side * (side * bend).maximum(least), bend)
        bend = outputs_from_batch(bend, scaling.num_outputs) * sd
        bend = bend.where(bend.abs() > 1e-8, 1e-8)

        def end(bend: Tensor, z: float) -> Tensor:
            width = bend.square().log1p().sqrt() * bend.sign()
            return (mean + sd * (width * (z - width / 2)).expm1() / bend).to(mean)

        # A very skewed log-normal would put even its far end close to c.
        return [end(bend.clamp_min(-2), -z), end(bend.clamp_max(2), z)]

    def predict(self, X: Table, level: float = 0.95, noise: bool | Tensor = False) -> Prediction:
        points, outputs = self.points(X), self.scaling.num_outputs
        gaussian = self.gaussian(points, noise, marginal=True)
        X = (points.raw if outputs == 1 else points.raw.squeeze(-3)).to(gaussian.mean)
        ends = self._ends(gaussian.mean, safe_sqrt(gaussian.variance), half_width(level))
        ends = [self.scaling.unwarped(Runs(X, end)).Y for end in ends]
        mean, variance = self._moments(gaussian, X)
        return Prediction(mean, safe_sqrt(variance), torch.minimum(*ends), torch.maximum(*ends))

    def pointwise(self, X: Table, fn: Callable[[Points], Tensor]) -> Tensor:
        return self.predictor.in_blocks(fn, self.points(X)).to(self.data.first.Y.dtype)

    def weights(self, points: Points) -> Tensor:
        by_site = self.predictor.weights(points).mT / self.placement.replicates
        return self.placement.by_run(by_site).mT

    def rc_value(self, X: Table, perturbation: str, relative: bool) -> Tensor:
        sizes = self.placement.by_run(error_sizes(self.placement, self.scaling, perturbation)).mT

        def norm(points: Points) -> Tensor:
            weights = self.weights(points) * sizes
            value = weights.norm(dim=-1, keepdim=True)
            return value**2 / positive_or_one(weights.abs().amax(-1, True)) if relative else value

        return self.pointwise(X, norm).squeeze(-1)

    def loo(self, runs: Tensor | None = None) -> LeaveOneOut:
        """If only some ``runs`` are wanted, the other rows may hold anything."""
        predictor, placement, scaling, data, *_ = self
        mean, variance = predictor.loo(runs if runs is None else placement.site[..., runs].unique())
        variance = variance + predictor.noise() * (placement.replicates - 1)
        parts = mean * scaling.scale + scaling.offset, variance * scaling.scale.square()
        mean, variance = (placement.by_run(part).to(data.first.Y) for part in parts)
        moments, outputs = Moments(mean, variance), scaling.num_outputs
        marginals = normal(moments, outputs, lambda: variance.squeeze(-1).diag_embed())
        return LeaveOneOut(*self._moments(GPyTorchPosterior(marginals), data.runs.X))
