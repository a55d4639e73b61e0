"""Mathematical test functions, on the domains that the papers use."""

import torch
from botorch.test_functions import SyntheticTestFunction
from torch import Tensor


class Xiong1D(SyntheticTestFunction):
    """Xiong and others (2007): wiggly on the left and calm on the right."""

    dim = 1
    continuous_inds = list(range(1))
    _bounds = [(0.0, 1.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        z = X[..., 0] - 0.9
        return torch.sin(30 * z**4) * torch.cos(2 * z) + z / 2


class Xiong2D(SyntheticTestFunction):
    """Xiong and others (2007): a sharp valley along ``x1 = 0.5``."""

    dim = 2
    continuous_inds = list(range(2))
    _bounds = [(0.0, 1.0), (0.0, 1.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        z = X[..., 0] - 0.5
        valley = 7 * torch.sin(1 / (z.abs() + 0.31))
        return torch.cos(6 * z) + 3.1 * (z - 0.2).abs() + 2 * z + valley + 0.5 * X[..., 1]


class Step(SyntheticTestFunction):
    """0 below the origin and 1 above it."""

    dim = 1
    continuous_inds = list(range(1))
    _bounds = [(-5.0, 5.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X[..., 0] > 0).to(X)


class Alpine1(SyntheticTestFunction):
    """Alpine-1, which has a kink in its first input."""

    dim = 2
    continuous_inds = list(range(2))
    _bounds = [(0.0, 4.0), (-1.0, 1.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (X * X.sin() + 0.1 * X).abs().sum(-1)


class Camel6(SyntheticTestFunction):
    """The six-hump camel."""

    dim = 2
    continuous_inds = list(range(2))
    _bounds = [(-2.0, 2.0), (-1.0, 1.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = X.unbind(-1)
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


class Camel3(SyntheticTestFunction):
    """The three-hump camel."""

    dim = 2
    continuous_inds = list(range(2))
    _bounds = [(-2.0, 2.0), (-2.0, 2.0)]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        a, b = X.unbind(-1)
        return 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2
