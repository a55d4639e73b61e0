"""The logarithm of the gamma function at complex arguments, which torch lacks."""

import math

import torch
from torch import Tensor

_SHIFT = 12
# B_2k / (2k (2k - 1)), highest order first.
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_gamma(z: Tensor) -> Tensor:
    """``log Gamma(z)`` for ``Re z > -2``, up to a multiple of ``2 pi i``.

    Real arguments go to :func:`torch.lgamma`.
    """
    if not z.is_complex():
        return torch.lgamma(z)
    w = z + _SHIFT
    rising = z / w
    for k in range(1, _SHIFT):
        rising = rising * (z + k) / w
    series = torch.zeros_like(w)
    for coefficient in _STIRLING:
        series = series / (w * w) + coefficient
    return (z - 0.5) * w.log() - w + 0.5 * math.log(2 * math.pi) + series / w - rising.log()
