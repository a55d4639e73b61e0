"""Several kriging predictors as one, and the rule that weights them."""

import torch
from torch import Tensor

from ..data.sites import Points
from ..numerics.safe import positive_or_one, safe_log
from .paths import Paths, normals
from .solver import Moments, Predictor

_SHARPNESS = 16.0
_SMALLEST_WEIGHT = 0.02


def score(predictor: Predictor, probes: Points, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean absolute leave-one-out error, and a score that also looks beyond the sites.

    The score is the geometric mean of that error and of the root mean square error that the model
    itself expects at the probes, with the ``noise`` of a typical site. Leave-one-out alone misses
    a model that swings between the sites or just outside them.
    """
    sites = predictor.sites
    error = sites.average((sites.y - predictor.loo().mean).abs())
    expected = (predictor.marginals(probes).spread.mean(-2, keepdim=True) + noise).sqrt()
    # Below rounding, no member is better than another.
    return error, (error * expected).sqrt() + 1e-12 * sites.spread()


def weights_from(scores: Tensor) -> Tensor:
    """Weights from ``... x members`` scores. A member too small to matter is dropped."""
    weights = (-_SHARPNESS * safe_log(scores.nan_to_num(torch.inf, torch.inf))).softmax(-1)
    weights = weights * (weights >= _SMALLEST_WEIGHT * weights.amax(-1, keepdim=True))
    return weights / weights.sum(-1, keepdim=True)


class MixturePredictor(Predictor):
    """The Gaussian with the mean of a mixture, and ``factor`` times its covariance.

    Args:
        members: Predictors on the same sites.
        shares: For each, its ``batch x 1 x 1`` weight.
        factor: ``batch x 1 x 1``.
    """

    def __init__(self, members: list[Predictor], shares: list[Tensor], factor: Tensor) -> None:
        self.members, self.shares, self.factor = members, shares, factor
        self.sites = members[0].sites
        self.nugget = self._average([member.nugget for member in members])
        levels = [member.level for member in members if member.level is not None]
        self.level = self._average(levels) if levels else None

    def _average(self, values: list[Tensor]) -> Tensor:
        # A member without weight may have failed, and hold anything.
        terms = [(w * v).where(w > 0, 0.0) for w, v in zip(self.shares, values, strict=True)]
        return sum(terms[1:], terms[0])

    def _combine(self, moments: list[Moments], joint: bool) -> Moments:
        mean = self._average([m.mean for m in moments])
        gaps = [m.mean - mean for m in moments]
        spreads = [
            m.spread + g * (g.mT if joint else g) for m, g in zip(moments, gaps, strict=True)
        ]
        return Moments(mean, self._average(spreads))

    def predict(self, points: Points, joint: bool) -> Moments:
        mean, spread = self._combine([m.predict(points, joint) for m in self.members], joint)
        return Moments(mean, spread * self.factor)

    def weights(self, points: Points) -> Tensor:
        return self._average([member.weights(points) for member in self.members])

    def errors(self, shape: torch.Size) -> Paths:
        draws = [(member.errors(shape), normals(shape, 1, self.factor)) for member in self.members]

        def paths(points: Points) -> Tensor:
            means = [member.predict(points, False).mean for member in self.members]
            mean = self._average(means)
            parts = [
                (error(points) + (own - mean) * z) * (self.factor / positive_or_one(share)).sqrt()
                for (error, z), own, share in zip(draws, means, self.shares, strict=True)
            ]
            return self._average(parts)

        return paths

    def loo(self) -> Moments:
        mean, variance = self._combine([member.loo() for member in self.members], False)
        noise = self.noise()
        return Moments(mean, (variance - noise).clamp_min(0) * self.factor + noise)
