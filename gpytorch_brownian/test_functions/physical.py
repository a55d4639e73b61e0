"""Simulators with a closed form. Pass wider ``bounds`` to evaluate one outside its region."""

import math

import torch
from botorch.test_functions import SyntheticTestFunction
from torch import Tensor


class Borehole(SyntheticTestFunction):
    """Water flow through a borehole (Morris, Mitchell and Ylvisaker, 1993).

    The inputs are ``r_w, r, T_u, H_u, T_l, H_l, L, K_w``.
    """

    dim = 8
    continuous_inds = list(range(8))
    _bounds = [
        (0.05, 0.15),
        (100.0, 50000.0),
        (63070.0, 115600.0),
        (990.0, 1110.0),
        (63.1, 116.0),
        (700.0, 820.0),
        (1120.0, 1680.0),
        (9855.0, 12045.0),
    ]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rw, r, tu, hu, tl, hl, length, kw = X.unbind(-1)
        log_ratio = (r / rw).log()
        resistance = log_ratio * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
        return 2 * math.pi * tu * (hu - hl) / resistance


class CreditRisk(SyntheticTestFunction):
    """The expected loss of twelve obligors, given two factors (Salemi, Staum and Nelson)."""

    dim = 2
    continuous_inds = list(range(2))
    _bounds = [(-5.0, 10.0), (-5.0, 10.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        loadings, threshold = X.new_tensor([0.85, 0.25]), torch.special.ndtri(X.new_tensor(0.99))
        z = (X.unsqueeze(-1) * loadings - threshold) / (1 - loadings**2).sqrt()
        return 3 * torch.special.ndtr(z).sum((-2, -1))


class KirchhoffPlate(SyntheticTestFunction):
    """The largest deflection of a square plate of rigidity ``F`` and side ``L`` under a load ``Q``.

    The inputs are ``F, Q, L``. The power ``L^4`` is the one that matches the tables of Tan (2018).
    """

    dim = 3
    continuous_inds = list(range(3))
    _bounds = [(1.0e6, 1.4e6), (3.0e5, 7.0e5), (0.7, 2.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rigidity, load, side = X.unbind(-1)
        return 0.00166324 * load * side**4 / rigidity


class PlatinumPlate(SyntheticTestFunction):
    """The temperature in K, over time in s, at the middle of a 1 mm plate in a fluid (Tan, 2018).

    The plate starts at 270 K and the fluid is at 1200 K. At this small Biot number, the first term
    of the series is exact to 0.03 K at time 0, and to rounding after a tenth of a second.
    """

    dim = 1
    continuous_inds = list(range(1))
    _bounds = [(0.0, 1200.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        half_thickness, transfer, conductivity, diffusivity = 0.5e-3, 20.0, 71.6, 25.1e-6
        biot = transfer * half_thickness / conductivity
        root = math.sqrt(biot) * (1 - biot / 6 + 11 * biot**2 / 360)  # Of z tan z = biot.
        weight = 4 * math.sin(root) / (2 * root + math.sin(2 * root))
        fourier = diffusivity * X[..., 0] / half_thickness**2
        return 1200 - 930 * (weight * torch.exp(-(root**2) * fourier)).clamp_max(1.0)
