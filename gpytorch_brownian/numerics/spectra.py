"""Random features: functions ``phi`` such that ``phi(x) @ phi(x').mT`` estimates a covariance.

A posterior keeps only the fine detail of its prior, which can be 1e-10 of the variance. Frequencies
drawn from the spectrum itself would miss it, so they are spread over all scales and weighted.
Every draw uses torch's global generator.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .gamma import log_gamma
from .quadrature import BaseField

#: From ``... x n x d`` inputs to ``... x n x k`` features.
Features = Callable[[Tensor], Tensor]

#: The features of each factor, in a product over the inputs.
PER_INPUT = 256

_STEP, _CELLS = 0.025, 2048  # The grid of log frequencies.
_TEMPER = 0.15  # Frequencies are drawn in proportion to this power of their variance.
_HIGHEST = 1e4  # In radians across the box, or across a lengthscale if that is shorter.


def log_frequencies(like: Tensor) -> Tensor:
    """The grid on which spectra are given."""
    return _STEP * torch.arange(-_CELLS // 2, _CELLS // 2, dtype=like.dtype, device=like.device)


def log_spectrum(field: type[BaseField], nu: Tensor, dim: int) -> Tensor:
    """The log spectral density of a field, relative to frequency 0: ``... x cells``.

    It is a Mellin integral of the field's moments, which one FFT gives on the whole grid. Each
    frequency takes the contour on which rounding matters least.
    """
    log_square = 2 * (log_frequencies(nu) - math.log(2))
    size = 2 * _CELLS
    t = torch.arange(_CELLS + 1, dtype=nu.dtype, device=nu.device) * (math.pi / (size * _STEP))
    nu, last = nu.unsqueeze(-1), (dim / 2 + field.roughness(nu) / 4 - 0.25).unsqueeze(-1)
    real = 0.25 + last * torch.linspace(0, 1, 4, dtype=nu.dtype, device=nu.device).unsqueeze(-1)
    s = real + 1j * t
    log_terms = log_gamma(s) + field.log_moment(-2 * s, nu, dim) + math.lgamma(dim / 2)
    peak = log_terms[..., :1].real
    terms = (log_terms - peak - 1j * t * log_square[0]).exp()
    sums = torch.fft.hfft(terms, size)[..., :_CELLS] / (2 * size * _STEP)
    bound, best = (peak - real * log_square).min(-2, keepdim=True)
    return (bound + sums.gather(-2, best).abs().clamp_min(1e-30).log()).squeeze(-2)


def log_matern_spectrum(nu: float, dim: int, like: Tensor) -> Tensor:
    """The same for a Matern field of fixed smoothness, whose limit is the Gaussian covariance."""
    half_square = (2 * log_frequencies(like)).exp() / 2
    return -half_square if nu == math.inf else -(nu + dim / 2) * (half_square / nu).log1p()


def draw_frequencies(variances: Tensor, size: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``count`` stratified frequencies, and the amplitude that each stands for: ``... x count``.

    Args:
        variances: ``... x cells``, the variance in each cell of the grid.
        size: ``... x 1``, the length over which the features are used.
        count: How many to draw.
    """
    grid = log_frequencies(variances)
    # Waves longer than the box are all but polynomials, which a few runs explain.
    chances = (variances * (grid.exp() * size / 8).clamp_max(1) ** 4) ** _TEMPER
    chances = chances / chances.sum(-1, keepdim=True)
    strata = torch.arange(count, dtype=grid.dtype, device=grid.device)
    strata = (strata + torch.rand_like(chances[..., :1])) / count
    cells = torch.searchsorted(chances.cumsum(-1), strata).clamp_max(_CELLS - 1)
    frequencies = (grid[cells] + _STEP * (torch.rand_like(strata) - 0.5)).exp()
    amplitudes = (variances / (count * chances)).gather(-1, cells).sqrt()
    # Faster waves keep their variance but not their speed, so that a rough path has a slope.
    return frequencies.minimum(_HIGHEST / size.clamp_max(1)), amplitudes


def isotropic_waves(
    variances: Tensor, lengthscale: Tensor, box: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Wave vectors in the inputs' units (``... x d x count``), and their amplitudes."""
    size = ((box[1] - box[0]) / lengthscale).norm(dim=-1)
    frequencies, amplitudes = draw_frequencies(variances, size, count)
    # Orthogonal directions cover the sphere more evenly than independent ones.
    dim = box.shape[-1]
    frames = box.new_empty(*frequencies.shape[:-1], math.ceil(count / dim), dim, dim).normal_()
    directions = torch.linalg.qr(frames).Q.movedim(-3, -2).flatten(-2)[..., :count]
    return directions * frequencies.unsqueeze(-2) / lengthscale.mT, amplitudes.unsqueeze(-2)


def stationary_features(
    log_density: Tensor, lengthscale: Tensor, box: Tensor, count: int
) -> Features:
    """Fourier features of an isotropic correlation, from its log spectral density on the grid."""
    variances = (log_density + box.shape[-1] * log_frequencies(box)).softmax(-1)
    waves, amplitudes = isotropic_waves(variances, lengthscale, box, count // 2)

    def features(x: Tensor) -> Tensor:
        phase = (x - box.mean(0)) @ waves
        return torch.cat([phase.cos() * amplitudes, phase.sin() * amplitudes], dim=-1)

    return features


def power_law(p: Tensor, dim: int, lowest: Tensor | float) -> tuple[Tensor, Tensor]:
    """The spectrum of the variogram ``h^p``: each cell's variance, and that of a random slope.

    The slope stands for the frequencies below ``lowest``, which hold nearly all as ``p`` nears 2.
    """
    grid = log_frequencies(p)
    gammas = ((dim + p) / 2).lgamma() - (2 - p / 2).lgamma() - math.lgamma(dim / 2)
    scale = p * 2 ** (p - 2) * gammas.exp()
    kept = grid.exp() > lowest
    edge = grid[0] + _STEP * ((~kept).to(grid).sum(-1, keepdim=True) - 0.5)
    return scale * (2 - p) * _STEP * (-p * grid).exp() * kept, scale * ((2 - p) * edge).exp() / dim


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Features side by side, with their batches broadcast: those of a sum of covariances."""
    rows = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*rows, -1) for part in parts], dim=-1)


class Product:
    """Features of a product of covariances, from those of its factors.

    Each factor is turned to its principal components over the box, which loses nothing. Of their
    products the largest are all kept, and the others by priority sampling (Duffield, Lund and
    Thorup 2007), which is unbiased.
    """

    def __init__(self, factors: Sequence[Features], box: Tensor, count: int) -> None:
        self.factors = factors
        # Logistic about the box, so that what matters only beyond it is drawn too.
        probes = box.new_empty(1024, box.shape[-1]).uniform_().logit(1e-4)
        probes = box.mean(0) + probes * (box[1] - box[0]) / 5
        seen = [factor(probes) for factor in factors]
        batch = torch.broadcast_shapes(*(values.shape[:-2] for values in seen))
        self.rotations: list[Tensor] = []
        self.picks: list[Tensor] = []
        scores = self.weights = box.new_ones(*batch, 1)
        for values in seen:
            sizes, rotation = torch.linalg.eigh(values.mT @ values)
            sizes = (sizes / sizes[..., -1:]).nan_to_num(1.0).clamp_min(1e-17)
            scores = (scores.unsqueeze(-1) * sizes.unsqueeze(-2)).flatten(-2)
            priority = torch.nn.functional.pad(scores / (1 - torch.rand_like(scores)), (0, 1))
            top, kept = priority.topk(min(count + 1, priority.shape[-1]))
            kept = kept[..., :-1]
            earlier, own = kept // sizes.shape[-1], kept % sizes.shape[-1]
            scores = scores.gather(-1, kept)
            boost = (top[..., -1:] / scores).clamp_min(1)
            scores, self.weights = scores * boost, self.weights.gather(-1, earlier) * boost.sqrt()
            self.picks = [*(pick.gather(-1, earlier) for pick in self.picks), own]
            self.rotations.append(rotation.expand(*batch, -1, -1))

    def combine(self, values: Sequence[Tensor]) -> Tensor:
        """The product's features, from the values of each factor's."""
        parts = []
        for value, rotation, pick in zip(values, self.rotations, self.picks, strict=True):
            turned = value @ rotation
            parts.append(turned.gather(-1, pick.unsqueeze(-2).expand(*turned.shape[:-1], -1)))
        return reduce(torch.mul, parts, self.weights.unsqueeze(-2))

    def __call__(self, x: Tensor) -> Tensor:
        return self.combine([factor(x) for factor in self.factors])


def separable_features(
    log_density: Tensor, lengthscale: Tensor, box: Tensor, count: int
) -> Features:
    """Features of a product over the inputs, of one correlation with a lengthscale for each."""
    dim = box.shape[-1]
    if dim == 1:
        return stationary_features(log_density, lengthscale, box, count)
    lengthscale = lengthscale.expand(*lengthscale.shape[:-1], dim)

    def factor(i: int) -> Features:
        own = stationary_features(log_density, lengthscale[..., [i]], box[:, [i]], PER_INPUT)
        return lambda x: own(x[..., i : i + 1])

    return Product([factor(i) for i in range(dim)], box, count)
