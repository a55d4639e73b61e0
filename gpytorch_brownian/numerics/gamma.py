"""The logarithm of the gamma function at complex arguments, which torch lacks."""

import math

import torch
from torch import Tensor

_SHIFT = 12
_PIECE = 2**14  # The many steps below are fastest on numbers that stay in the cache.
# B_2k / (2k (2k - 1)), highest order first.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_gamma(z: Tensor) -> Tensor:
    """``log Gamma(z)`` for ``Re z > -2``, up to a multiple of ``2 pi i``.

    Real arguments go to :func:`torch.lgamma`.
    """
    if not z.is_complex():
        return torch.lgamma(z)
    if z.numel() > _PIECE:
        return torch.cat([log_gamma(part) for part in z.flatten().split(_PIECE)]).view(z.shape)
    w = z + _SHIFT
    inverse = w.reciprocal()
    rising, series, step = z * inverse, torch.zeros_like(w), inverse.square()
    for k in range(1, _SHIFT):
        rising = rising * (z + k) * inverse
    for coefficient in _STIRLING:
        series = series * step + coefficient
    return (z - 0.5) * _log(w) - w + math.log(2 * math.pi) / 2 + series * inverse - _log(rising)


def _log(z: Tensor) -> Tensor:
    """Several times faster than torch's complex logarithm."""
    real, imag = z.real.contiguous(), z.imag.contiguous()
    return torch.complex((real.square() + imag.square()).log() / 2, imag.atan2(real))
