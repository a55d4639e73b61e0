"""Both methods against mpmath, by formulas other than the Mellin integral that they use."""

from functools import cache

import mpmath as mp
import pytest
import torch
from gpytorch.constraints import Interval

from gpytorch_brownian import BIMaternKernel, BIPEXPKernel
from gpytorch_brownian.numerics.gamma import log_gamma
from tests.support import F64, tensor

METHODS = pytest.mark.parametrize("method", ["lookup", "quadrature"])


def closed_form(h, d, p):
    with mp.workdps(60):
        h, d, p = mp.mpf(h), mp.mpf(d), mp.mpf(p)
        return float(
            mp.gamma((d + p) / 2) / mp.gamma(d / 2) * (mp.hyp1f1(-p / 2, d / 2, -(h**2)) - 1)
        )


@cache
def radial(h, d, p, nu, matern=False):
    with mp.workdps(32):
        h, d, p, nu = map(mp.mpf, (h, d, p, nu))

        def density(r):
            z = mp.sqrt(2 * nu) * r
            return r ** (d - 1) * (z**nu * mp.besselk(nu, z) if matern else mp.exp(-(r**nu)))

        def gain(r):
            a, b = max(h, r), min(h, r)
            return a**p * mp.hyp2f1(-p / 2, (2 - d - p) / 2, d / 2, (b / a) ** 2) - r**p

        knots = sorted(
            {0, min(h, 200), *(k for k in (h * 30, h * 1e3) if k < 1), 1, 4, 12, 40, 200}
        )
        return float(mp.quad(lambda r: gain(r) * density(r), knots) / mp.quad(density, knots))


def agree(kernel, h, d, expected):
    torch.testing.assert_close(
        kernel.double().variogram(tensor(h), dim=d), tensor(expected), rtol=1e-11, atol=0
    )


@METHODS
@pytest.mark.parametrize("d", [1, 2, 5, 30])
@pytest.mark.parametrize("p", [1.0, 1.37, 1.99])
def test_gaussian_field_from_tiny_to_huge_distances(method, d, p):
    h = [1e-15, 1e-9, *torch.logspace(-6, 4.3, 41, dtype=F64).tolist(), 1e9, 1e15]
    agree(BIPEXPKernel(p, 2.0, method), h, d, [closed_form(x, d, p) for x in h])


@METHODS
@pytest.mark.parametrize(
    "h, d, p, nu",
    [
        (1e-6, 1, 1.0, 1.0),
        (3.0, 1, 1.0, 1.0),
        (1e-6, 1, 1.2, 1.8),
        (1.0, 2, 1.5, 1.0),
        (0.7, 4, 1.3, 1.5),
        (0.01, 8, 1.9, 1.2),
        (2e4, 3, 1.5, 1.7),
        (25.0, 30, 1.99, 1.0),
        (1e-3, 30, 1.0, 1.45),
    ],
)
def test_power_exponential_field(method, h, d, p, nu):
    agree(BIPEXPKernel(p, nu, method), [h], d, [radial(h, d, p, nu)])


@METHODS
@pytest.mark.parametrize(
    "h, d, p, nu", [(0.3, 1, 1.5, 1.5), (4.0, 3, 1.0, 2.5), (0.01, 5, 1.99, 0.5)]
)
def test_matern_field(method, h, d, p, nu):
    agree(BIMaternKernel(p, nu, method), [h], d, [radial(h, d, p, nu, matern=True)])


@METHODS
@pytest.mark.parametrize("p", [0.1, 0.6, 1.999])
def test_opened_range_of_p(method, p):
    kernel, h = BIPEXPKernel(p, 2.0, method, p_constraint=Interval(0.0, 2.0)), [1e-6, 0.4, 3.0, 2e4]
    for d in (1, 4):
        agree(kernel, h, d, [closed_form(x, d, p) for x in h])


@METHODS
@pytest.mark.parametrize("cls", [BIPEXPKernel, BIMaternKernel])
def test_gradcheck(method, cls):
    kernel = cls(method=method).double()
    del kernel.raw_p, kernel.raw_nu

    def variogram(h, p, nu):
        kernel.raw_p, kernel.raw_nu = p, nu
        return kernel.variogram(h, dim=2)

    inputs = tensor([[0.0, 1e-3, 0.4], [1.3, 7.0, 60.0]]), tensor([1.4]), tensor([1.6])
    assert torch.autograd.gradcheck(variogram, [t.requires_grad_() for t in inputs])


def test_batched_table_follows_every_change():
    kernel, h = BIPEXPKernel(batch_shape=[2]).double(), tensor([[0.5, 2.0], [0.1, 9.0]])
    for ps in ([1.1, 1.8], [1.6, 1.0]):
        kernel.raw_p.data.copy_(tensor(ps).view(2, 1))
        kernel.nu = 2.0
        expected = [
            [closed_form(x, 3, p) for x in row] for row, p in zip(h.tolist(), ps, strict=True)
        ]
        agree(kernel, h.tolist(), 3, expected)


def test_complex_log_gamma():
    points = [0.3 + 0.1j, -1.75 + 0.035j, 2 - 40j, 17 + 5j]
    values = log_gamma(torch.tensor(points, dtype=torch.complex128)).exp()
    expected = torch.tensor([complex(mp.gamma(z)) for z in points], dtype=torch.complex128)
    torch.testing.assert_close(values, expected, rtol=1e-13, atol=0)
