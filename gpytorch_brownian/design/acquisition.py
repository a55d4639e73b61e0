"""Where to run the simulator next: the criteria of sequential design, and their maximisation."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.generation.gen import gen_candidates_scipy
from botorch.posteriors import TransformedPosterior
from torch import Tensor

from ..common.devices import on_device
from ..common.sobol import sobol
from ..numerics.safe import positive_or_one, safe_log
from .failures import Failures

Criterion = Literal["variance", "integrated_variance", "expected_improvement"]
CRITERIA = ("variance", "integrated_variance", "expected_improvement")

_RAW_SAMPLES = 512
_RESTARTS = 8
_REFERENCE_POINTS = 256
_SAME_POINT = 1e-8


def _gaussian(posterior: Any) -> Any:
    """The posterior before any nonlinear outcome transform was undone."""
    while isinstance(posterior, TransformedPosterior):
        posterior = posterior._posterior
    return posterior


def space_filling(bounds: Tensor, count: int, seed: int) -> Tensor:
    """The first points of a scrambled Sobol sequence."""
    return torch.lerp(bounds[0], bounds[1], sobol(count, bounds, seed))


def in_unit_cube(X: Tensor, bounds: Tensor) -> Tensor:
    return (X - bounds[0]) / positive_or_one(bounds[1] - bounds[0])


class _OnUnitCube(AcquisitionFunction):
    """A logarithmic score of single points, so that neither kind of unit affects the optimiser."""

    def __init__(self, model: Any, score: Callable[[Tensor], Tensor], bounds: Tensor) -> None:
        super().__init__(model)
        self.score, self.bounds = score, bounds

    def forward(self, X: Tensor) -> Tensor:
        return self.score(torch.lerp(self.bounds[0], self.bounds[1], X))


class _ScaledImprovement(LogExpectedImprovement):
    """With its floor on the variance in the units of the data."""

    def _mean_and_sigma(self, X: Tensor, *args: object, **kwargs: object) -> Any:
        return super()._mean_and_sigma(X, min_var=torch.finfo(X.dtype).tiny)


def _variance_score(
    model: Any, criterion: Criterion, spread: Tensor, bounds: Tensor, failures: Failures | None
) -> Callable[[Tensor], Tensor]:
    """A function of ``b x 1 x d`` points. Several outputs count relative to their ``spread``."""

    def variance(X: Tensor) -> Tensor:
        return safe_log((_gaussian(model.posterior(X)).variance / spread).sum((-2, -1)))

    if criterion == "variance":
        return variance
    reference = space_filling(bounds, _REFERENCE_POINTS, 0)
    weights = torch.ones_like(reference[:, :1])
    if failures is not None:  # Where the simulator fails, there is nothing to predict.
        with torch.no_grad():
            weights = failures.log_chance(in_unit_cube(reference, bounds).unsqueeze(-2)).exp()
        weights = weights.unsqueeze(-1)

    def fall_in_variance(X: Tensor) -> Tensor:
        """A run at x takes cov(x, r)^2 / var(run) off the variance at each reference point r."""
        of_run = _gaussian(model.posterior(X, observation_noise=True)).variance.squeeze(-2)
        falls = []
        for block in X.squeeze(-2).split(_RAW_SAMPLES // 4):
            joint = _gaussian(model.posterior(torch.cat([block, reference]))).distribution
            size = len(block) + len(reference)
            blocks = joint.covariance_matrix.view(model.num_outputs, size, model.num_outputs, size)
            cross = blocks.diagonal(dim1=0, dim2=2)[: len(block), len(block) :]
            falls.append((weights * cross.square()).mean(1))
        return safe_log((torch.cat(falls) / positive_or_one(of_run) / spread).sum(-1))

    return fall_in_variance


def _cautious(
    score: Callable[[Tensor], Tensor], failures: Failures, criterion: Criterion, bounds: Tensor
) -> Callable[[Tensor], Tensor]:
    """An optimum beyond the edge of failure draws every run to that edge, so it asks for more."""
    least = 0.9 if criterion == "expected_improvement" else 0.5
    return lambda X: score(X) - failures.penalty(in_unit_cube(X, bounds), least)


@torch.inference_mode(False)
def next_point(
    model: Any,
    criterion: Criterion,
    bounds: Tensor,
    known: Tensor,
    maximize: bool,
    repeats: bool,
    seed: int,
    failures: Failures | None = None,
) -> Tensor:
    """The ``1 x d`` point that the criterion likes best.

    Args:
        model: A fitted model, conditioned on the points that are pending.
        criterion: One of :data:`CRITERIA`.
        bounds: ``2 x d``.
        known: The inputs of the runs that have finished or are pending.
        maximize: Whether a larger output is an improvement.
        repeats: Whether a known input is worth running again.
        seed: Chooses the starts.
        failures: Where runs have failed, if any have.
    """
    bounds = bounds.clone()  # In case it was made in inference mode.
    seen = in_unit_cube(known, bounds)
    raw = sobol(_RAW_SAMPLES, bounds, seed)
    with torch.no_grad():
        at_known = model.posterior(known)
    score: Callable[[Tensor], Tensor]
    if criterion == "expected_improvement":
        if model.num_outputs > 1:
            raise UnsupportedError("criterion='expected_improvement' needs a single output.")
        means = at_known.mean.squeeze(-1)
        leader = means.argmax() if maximize else means.argmin()
        with on_device(bounds.device):
            score = _ScaledImprovement(model, means[leader], maximize=maximize)
        # Its peaks get narrow, next to the best run.
        radii = torch.logspace(-4, -1, 64, dtype=raw.dtype, device=raw.device).unsqueeze(-1)
        raw = torch.cat([raw, (seen[leader] + radii * (2 * raw[:64] - 1)).clamp(0, 1)])
    else:
        spread = positive_or_one(_gaussian(at_known).mean.var(0, correction=0))
        score = _variance_score(model, criterion, spread, bounds, failures)
    if failures is not None:
        score = _cautious(score, failures, criterion, bounds)
    acquisition = _OnUnitCube(model, score, bounds)
    with torch.no_grad():
        scores = acquisition(raw.unsqueeze(-2))
    starts = raw[scores.nan_to_num(-torch.inf).topk(_RESTARTS).indices].unsqueeze(-2)
    with warnings.catch_warnings(record=True), on_device(bounds.device), torch.enable_grad():
        # Stopping early at a kink or in rounding noise is normal here, and the best point stands.
        points, values = gen_candidates_scipy(
            starts, acquisition, 0.0, 1.0, options={"maxiter": 100}
        )
    points, values = (
        torch.cat([points.detach().squeeze(-2), raw]),
        torch.cat([values.detach(), scores]),
    )
    barred = seen[:0] if repeats else seen
    barred = barred if failures is None else torch.cat([barred, failures.points])
    if len(barred):
        moves = (points.unsqueeze(-2) - barred).abs() * (bounds[1] > bounds[0])
        values = values.masked_fill(moves.amax(-1).amin(-1) < _SAME_POINT, -torch.inf)
    best = points[values.nan_to_num(-torch.inf).argmax()]
    return torch.lerp(bounds[0], bounds[1], best).clamp(bounds[0], bounds[1]).unsqueeze(0)
